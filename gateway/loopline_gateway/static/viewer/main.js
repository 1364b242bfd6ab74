// Starts the viewer, connects the page's controls to it, and polls the gateway.

import { Refusal, pause, session, useToken } from "./gateway.js";
import { Stage } from "./scene/stage.js";
import { PICKING, POLLING, STREAMING } from "./thresholds.js";
import { element, setState, toggle } from "./ui/panel.js";
import { Viewer } from "./viewer.js";

let stage;
try {
  stage = new Stage(element("scene"), () => [element("dock").offsetLeft, innerHeight - element("controls").getBoundingClientRect().top]);
} catch (error) {
  setState("empty", "This browser has no WebGL, which the viewer needs.");
  throw error;
}
const viewer = new Viewer(stage), { cloud, style, tape, section, details } = viewer;

const waiting = []; // each is called once a poll that began after it has ended
let endPause = () => {};

/** Wraps a handler whose effect needs the gateway, so that it does not wait for the next poll. */
const refreshing = (handler) => (event) => {
  handler?.(event);
  stage.during(() => new Promise((done) => waiting.push(done)));
  endPause();
};

function colourBy(mode) {
  for (const each of ["height", "intensity"]) toggle(`by-${each}`, each === mode);
  style.change({ mode });
}

let pressed;
element("scene").onpointerdown = (event) => (pressed = event);
element("scene").onclick = (event) => {
  if (Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) > PICKING.dragPixels) return;
  const tool = section.wantsClick ? section : tape.ends && tape;
  if (!tool) return details.click(event);
  const place = cloud.pick(event);
  if (place) tool.take(place);
};
element("measure").onclick = () => (tape.isOn = !tape.ends);
element("section").onclick = () => {
  const wasCut = section.ends?.length === 2;
  section.isOn = !section.ends;
  if (wasCut) stage.fromAbove(); // from the side, the whole map is a smear
};
element("box").onclick = () => viewer.box.open(element("box-card").hidden ? cloud.bounds : null, style.ranges.height);
element("by-height").onclick = () => colourBy("height");
element("by-intensity").onclick = () => colourBy("intensity");
element("top").onclick = () => stage.fromAbove();
element("fit").onclick = () => viewer.fit();
element("follow").onclick = () => viewer.follow(viewer.robots.followed ? null : [...viewer.robots.poses.values()][0]);
element("close").onclick = () => details.close();
element("menu").onclick = () => element("panel").classList.toggle("open");

element("point-size").oninput = ({ target }) => style.change({ size: target.valueAsNumber });
element("budget").onchange = ({ target }) => (cloud.budget = Number(target.value));
element("eye-dome").onchange = ({ target }) => (stage.eyeDome.isOn = target.checked);
element("show-paths").onchange = refreshing(({ target }) => { viewer.runs.isDrawn = target.checked; details.drawLoops(); });
element("show-scan").onchange = refreshing(() => viewer.showScans());
element("show-occupancy").onchange = element("storeys").onchange = refreshing();
element("sources").onchange = refreshing(({ target }) => (cloud.wantsDense = target.value === "dense"));
element("maps").onchange = refreshing(({ target }) => { viewer.run = null; viewer.goTo({ map: target.value, frame: "map" }); });
element("runs").onchange = refreshing(({ target }) => viewer.chooseRun(target.value));
element("token-form").onsubmit = refreshing((event) => {
  event.preventDefault();
  useToken(element("token").value.trim());
  setState("loading");
});

cloud.budget = element("budget").value = matchMedia("(pointer: coarse)").matches ? STREAMING.phonePointBudget : STREAMING.pointBudget;
const given = new URLSearchParams(location.search).get("token");
if (given) {
  useToken(given);
  history.replaceState(null, "", location.pathname);
}

async function poll() {
  try {
    if (document.body.dataset.state !== "token") await viewer.refresh();
  } catch (error) {
    if (error.status === 401) setState("token", session.token ? "That token was refused. Try another." : undefined);
    else if (error.status === 404 && session.frame !== "map") viewer.goTo({ frame: "map" }); // it has been joined
    else setState("disconnected", error instanceof Refusal ? `${error.message}. Trying again.` : undefined);
  }
}

await stage.during(poll);
for (;;) {
  if (!waiting.length) await Promise.race([pause(POLLING.statusMilliseconds), new Promise((wake) => (endPause = wake))]);
  const answered = waiting.splice(0);
  await poll();
  for (const done of answered) done();
}
