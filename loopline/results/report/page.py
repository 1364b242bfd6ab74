"""Gives a self-contained HTML page its frame and style."""

from collections.abc import Mapping
from html import escape

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #0f172a; max-width: 1080px; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0 } h1 + p { color: #64748b; margin-top: 0; overflow-wrap: anywhere }
.figures { display: flex; flex-wrap: wrap; gap: .6rem }
.figures div { background: #f1f5f9; border-radius: 8px; padding: .5rem 1rem; color: #475569 }
.figures b { display: block; font-size: 1.35rem; color: #0f172a }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(420px, 1fr)); gap: 1rem }
figure { margin: 1rem 0 } figcaption span { font-size: 13px; margin-left: .5rem }
.map { background: #0b1220; border-radius: 8px; width: 100%; max-height: 85vh }
.warning { background: #fef3c7; border-left: 4px solid #f59e0b; padding: .4rem .8rem }
.verdict { border-left: 6px solid; border-radius: 4px; margin-bottom: 1rem; padding: .6rem 1rem }
.verdict b { font-size: 1.2rem } .verdict ol { margin: .4rem 0 0; padding-left: 1.4rem }
.good { background: #dcfce7; border-color: #16a34a } .doubtful { background: #ffedd5; border-color: #f97316 }
.failed { background: #fee2e2; border-color: #dc2626 }
pre { background: #f1f5f9; padding: 1rem; overflow: auto } td, th { padding: .1rem 1.5rem .1rem 0; text-align: left }
"""


def page(title: str, subtitle: str, figures: Mapping[str, str], body: str, banner: str = "") -> str:
    """Returns the page. `body` and `banner` are HTML; the banner stands above the figures."""
    cards = "".join(f"<div><b>{escape(value)}</b>{escape(name)}</div>" for name, value in figures.items())
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
        f'<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,"><style>{_STYLE}</style>'
        f'<h1>{escape(title)}</h1><p>{escape(subtitle)}</p>{banner}<div class="figures">{cards}</div>{body}</html>\n'
    )
