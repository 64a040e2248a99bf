// Lines of equal value on a plane, by marching squares. Paths are in mm, across and upward.

function contour(values, { view, firstMm, stepsMm, counts: [columns, rows] }, level) {
  const path = new Path2D(), corners = [[0, 0], [1, 0], [1, 1], [0, 1]];
  for (let row = 0; row < rows - 1; row++) {
    for (let column = 0; column < columns - 1; column++) {
      const first = row * columns + column;
      const a = values[first], b = values[first + 1], c = values[first + columns + 1], d = values[first + columns];
      const above = (a >= level) + (b >= level) + (c >= level) + (d >= level);
      if (above === 0 || above === 4 || Number.isNaN(a + b + c + d)) continue;
      const cell = [a, b, c, d];
      let isStart = true;
      for (let from = 0; from < 4; from++) {
        const to = (from + 1) % 4;
        if (cell[from] >= level === cell[to] >= level) continue;
        const share = (level - cell[from]) / (cell[to] - cell[from]);
        const [x, y] = corners[from].map((start, axis) => start + share * (corners[to][axis] - start));
        const place = [firstMm[view.across] + (column + x) * stepsMm[0], firstMm[view.upward] + (row + y) * stepsMm[1]];
        if (isStart) path.moveTo(...place);
        else path.lineTo(...place);
        isStart = !isStart;
      }
    }
  }
  return path;
}

/** A structure's mask lies along the patient's axes, and is followed voxel by voxel, with a rim to close it. */
function outline(mask, view, positionMm) {
  const axes = [view.across, view.upward], firstMm = mask.originMm.map((mm, axis) => mm - mask.stepsMm[axis][axis]);
  firstMm[view.normal] = positionMm;
  const stepsMm = axes.map((axis) => mask.stepsMm[axis][axis]), counts = axes.map((axis) => mask.size[axis] + 2);
  const lattice = { view, firstMm, stepsMm, counts };
  return contour(smoothed(mask.cut(lattice, true), counts[0]), lattice, 0.5);
}

/** Takes the voxels' stairs out of an outline, and leaves every voxel on its own side of it. */
function smoothed(inside, columns) {
  const around = [-columns, 0, columns].flatMap((row) => [row - 1, row, row + 1]);
  const padded = new Uint8Array(inside.length + 2 * columns + 2), found = new Float32Array(inside.length);
  padded.set(inside, columns + 1);
  for (let i = 0; i < found.length; i++) {
    let count = 0;
    for (let k = 0; k < 9; k++) count += padded[i + columns + 1 + around[k]];
    found[i] = inside[i] ? Math.max(count / 9, 0.6) : Math.min(count / 9, 0.4);
  }
  return found;
}
