// The colours that the picture and its legend share.

export const ROBOTS = ["#ffffff", "#5cc8ff", "#c084fc", "#4ade80", "#93c5fd", "#fda4af"];
export const MARKS = {
  loop: "#fb7185",
  doubtful: "#ff9500",
  changed: "#b388ff",
  scan: "#ff4fd8",
  occupied: "#ff3b30",
  free: "#e8f1ff",
  picked: "#fde047",
  cursor: "#00e5ff",
};

/** Each stop is a share of the range, and red, green and blue. */
export const RAMPS = {
  height: [[0, 60, 90, 160], [0.15, 50, 135, 178], [0.35, 64, 189, 153], [0.6, 184, 219, 92], [1, 255, 168, 77]],
  intensity: [[0, 38, 42, 52], [1, 255, 255, 255]],
};
