// The map from above: tiles, the trajectory and the robot. Drag to pan, scroll to zoom.
const canvas = document.querySelector("canvas"), status = document.querySelector("#status");
const pen = canvas.getContext("2d"), tiles = new Map();
let map, path = [], view;

async function refresh() {
  const state = await (await fetch("v1/status")).json();
  if (!state.maps.some((each) => each.keyframes)) return void (status.textContent = "Waiting for the first keyframe");
  const next = await (await fetch("v1/map")).json();
  if (next.version === map?.version) return;
  path = (await (await fetch("v1/trajectory")).json()).poses.map((pose) => pose.position);
  map = next;
  const { min, max } = map.bounds;
  view ??= { x: (min[0] + max[0]) / 2, y: (min[1] + max[1]) / 2, scale: innerHeight / (max[1] - min[1]) };
  status.textContent = `${map.keyframes} keyframes`;
  draw();
}

function tile(z, x, y) {
  const key = [z, x, y, map.grid.west, map.grid.north, map.grid.size].join(), entry = tiles.get(key) ?? {};
  if (entry.version !== map.version) {
    const image = new Image();
    image.onload = () => { entry.image = image; draw(); };
    image.src = `v1/map/tiles/${z}/${x}/${y}.png?v=${map.version}`;
    tiles.set(key, Object.assign(entry, { version: map.version }));
  }
  return entry.image;
}

function draw() {
  if (!map) return;
  [canvas.width, canvas.height] = [innerWidth, innerHeight];
  const place = (x, y) => [(x - view.x) * view.scale + innerWidth / 2, (view.y - y) * view.scale + innerHeight / 2];
  const z = Math.max(0, Math.min(map.max_zoom, Math.round(Math.log2(map.grid.size * view.scale / map.grid.pixels))));
  const side = map.grid.size / 2 ** z * view.scale, [left, top] = place(map.grid.west, map.grid.north);
  for (let x = Math.max(0, Math.floor(-left / side)); x < 2 ** z && left + x * side < innerWidth; x++)
    for (let y = Math.max(0, Math.floor(-top / side)); y < 2 ** z && top + y * side < innerHeight; y++) {
      const image = tile(z, x, y);
      if (image) pen.drawImage(image, left + x * side, top + y * side, side, side);
    }
  pen.strokeStyle = "#fff";
  for (const [x, y] of path) pen.lineTo(...place(x, y));
  pen.stroke();
}

canvas.onpointermove = (event) => {
  if (!event.buttons || !view) return;
  view.x -= event.movementX / view.scale;
  view.y += event.movementY / view.scale;
  draw();
};
canvas.onwheel = (event) => { if (view) view.scale *= 0.998 ** event.deltaY; draw(); };
onresize = draw;
for (;;) {
  await refresh().catch(() => (status.textContent = "Disconnected"));
  await new Promise((wake) => setTimeout(wake, 1000));
}
