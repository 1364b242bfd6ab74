// The viewer's tuning. Pixels are CSS pixels.

export const STREAMING = {
  pointBudget: 2e6, // points drawn at most: a laptop's GPU keeps up with a drag
  phonePointBudget: 1e6, // the same for a touch screen
  keptBudgets: 2, // times the budget that stays in memory, so that turning back loads nothing
  requests: 3, // at once for each layer: leaves a browser's six connections some for the polls
  splitPixels: 1.3, // px between points, above which finer ones are fetched
  occupancySplitPixels: 2, // px for a cell, above which a finer tile is fetched: those cost the server more
  mostTilesShown: 48, // bounds the work that one view asks of the map server
  mostTilesKept: 120, // in memory, on show or not
  redrawGrowth: 2, // times the points last drawn, at which a loading map is drawn again: a slow GPU draws few frames
  redrawMilliseconds: 1000, // after which it is drawn again anyway, for a slow link
  retryMilliseconds: 2000, // after a request that failed
};

export const POLLING = {
  statusMilliseconds: 1000, // about one keyframe
  runsMilliseconds: 5000, // for verdicts, and the trajectories of ended runs, which seldom change
  mostPoses: 20000, // of all trajectories together: more than a screen can tell apart
  scansPerKeyframe: 10, // about, to turn that into a step
  mostRuns: 50, // the newest, when all are shown: each costs a request
  quietSeconds: 3, // without a pose, after which a robot is not reporting
};

export const CAMERA = {
  fieldOfView: 45, // degrees
  flatFieldOfView: 1, // degrees: so narrow that plans and sections are to scale all over
  nearShare: 0.01, // of the distance to the target, for the near plane: keeps depth fine enough for lighting
  flatNearShare: 0.1, // the same from the great distance of a flat view
  farthest: 1e6, // m
  mostPixelRatio: 2, // finer pixels cost more than they show
  fitShare: 0.95, // of the window that a fitted box fills
  leastFit: 30, // m across, so that a robot that has not moved has room around it
  closeUp: 55, // m from the bottom to the top of the window, at a loop or a robot
};

export const LOOK = {
  leastPointPixels: 1.2, // below it, points flicker
  mostPointPixels: 3, // above it, sparse points hide what is behind them
  pointOverlap: 1.3, // times their spacing that points are wide, since they do not lie on a lattice
  coverageCells: 32, // along a leaf's side, to find the area that its points cover: many points fall in each
  leastTileSpacing: 0.08, // m: keyframes are no denser than this
  scanSpacing: 0.2, // m: larger than the map's points, so that a scan stands out from them
  colourSamples: 20000, // points that the range of colours is found from
  heightPercentiles: [0.03, 0.99], // leave out reflections under the ground, and masts
  intensityPercentiles: [0.02, 0.98], // leave out retroreflectors, so that paint stands out from asphalt
  eyeDomePixels: 1.4, // to the neighbours that shade a point: just past its own edge
  eyeDomeStrength: 0.22, // shading for each pixel's width of depth that a neighbour is nearer
  eyeDomeDarkest: 0.3, // of full brightness, so that points behind a sparse surface stay visible
  arrowPixels: 26, // the length of a robot's arrow
  scaleBarPixels: 120, // at most
};

export const PICKING = {
  dragPixels: 4, // of movement, from which a click is a drag
  pointPixels: 20, // around a click, in which a point is found: a fingertip
  surfacePixels: 3, // around a click, in which the point in front wins over the nearest
  markerPixels: 12, // around a click, in which a loop is found
  leastSection: 0.05, // m between a section's ends, below which it has no direction
};

export const PLAYBACK = {
  wholeSeconds: 30, // that a long run takes to play; a short one plays in real time
  stepMilliseconds: 100, // one scan
};
