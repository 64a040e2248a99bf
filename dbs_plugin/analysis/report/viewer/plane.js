// One plane on its canvas, drawn as planes.py draws the page's pictures.

const MOST_SAMPLES_ACROSS = 480, IN_PLANE_MM = 1.5, SCALES_MM = [1, 5, 10, 20, 50, 100, 200];

class Plane {
  constructor(view, canvas, scene) {
    Object.assign(this, { view, canvas, scene, axes: [view.across, view.upward] });
    this.context = canvas.getContext("2d");
    this.picture = document.createElement("canvas"); // all but the cross
    const [low, high] = scene.boundsMm;
    this.aspect = (high[view.across] - low[view.across]) / (high[view.upward] - low[view.upward]);
    this.isFlipped = view.upward !== 1; // superior is up, but posterior is down
  }

  /** The point under a pointer. */
  pointMm({ clientX, clientY }) {
    const box = this.canvas.getBoundingClientRect(), down = (clientY - box.top) / box.height, pointMm = [];
    const shares = [(clientX - box.left) / box.width, this.isFlipped ? 1 - down : down];
    this.axes.forEach((axis, i) => (pointMm[axis] = this.lowMm[i] + clamp(shares[i], 0, 1) * this.spanMm[i]));
    pointMm[this.view.normal] = this.positionMm;
    return pointMm;
  }

  /** In CSS pixels from the top left. */
  pixelOf(pointMm) {
    const [across, upward] = this.axes.map((axis, i) => (pointMm[axis] - this.lowMm[i]) / this.spanMm[i]);
    return [across * this.width, (this.isFlipped ? 1 - upward : upward) * this.height];
  }

  draw(look, crossMm) {
    this.width = this.canvas.clientWidth;
    if (!this.width) return;
    this.height = this.width / this.aspect;
    this.positionMm = crossMm[this.view.normal];
    const key = JSON.stringify([look, this.positionMm, this.width, devicePixelRatio]);
    if (key !== this.drawnKey) this.drawPicture(look);
    this.drawnKey = key;
    const context = this.context, [x, y] = this.pixelOf(crossMm), cross = new Path2D();
    context.resetTransform();
    context.drawImage(this.picture, 0, 0);
    context.scale(devicePixelRatio, devicePixelRatio);
    for (const [dx, dy] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
      cross.moveTo(x + 10 * dx, y + 10 * dy);
      cross.lineTo(x + 24 * dx, y + 24 * dy);
    }
    strokeEdged(context, cross, "white", 1.2);
  }

  drawPicture(look) {
    const { scene, view } = this, [low, high] = scene.boundsMm;
    this.spanMm = this.axes.map((axis) => (high[axis] - low[axis]) / look.zoom);
    this.lowMm = this.axes.map((axis, i) =>
      clamp(look.middleMm[axis] - this.spanMm[i] / 2, low[axis], high[axis] - this.spanMm[i]));
    for (const canvas of [this.canvas, this.picture]) {
      canvas.width = Math.round(this.width * devicePixelRatio);
      canvas.height = Math.round(this.height * devicePixelRatio);
    }
    const context = this.picture.getContext("2d"), map = scene.maps[look.map], lattice = this.lattice();
    const inPatient = scene.patient.cut(lattice);
    const values = map.volume.cut(lattice, map.isStepped).map((value, i) => (inPatient[i] >= 0.5 ? value : NaN));
    const perMm = this.width / this.spanMm[0], [left, top] = this.pixelOf([0, 0, 0]);
    const fromMm = new DOMMatrix([perMm, 0, 0, this.isFlipped ? -perMm : perMm, left, top]);
    context.scale(devicePixelRatio, devicePixelRatio);
    context.save();
    context.transform(fromMm.a, 0, 0, fromMm.d, left, top);
    context.drawImage(this.wash(lattice, map, values, look), ...this.lowMm, ...this.spanMm);
    context.restore();
    const stroke = (pathMm, ...style) => {
      const path = new Path2D();
      path.addPath(pathMm, fromMm);
      strokeEdged(context, path, ...style);
    };
    for (const { level, colour } of look.isodoses ? map.isodoses : []) {
      stroke(contour(values, lattice, level), colour, 1.3, "#00000080", 1);
    }
    scene.structures.forEach(({ mask, colour, edge }, index) => {
      if (look.structures[index]) stroke(outline(mask, view, this.positionMm), colour, 2.1, edge);
    });
    if (look.beams) this.drawBeams(context);
    this.drawScaleAndSides(context);
  }

  lattice() {
    const shrink = Math.min(1, MOST_SAMPLES_ACROSS / Math.max(this.width, this.height)), firstMm = [];
    const counts = [this.width, this.height].map((pixels) => Math.ceil(pixels * shrink));
    const stepsMm = counts.map((count, i) => this.spanMm[i] / count);
    this.axes.forEach((axis, i) => (firstMm[axis] = this.lowMm[i] + stepsMm[i] / 2));
    firstMm[this.view.normal] = this.positionMm;
    return { view: this.view, firstMm, stepsMm, counts };
  }

  /** The CT with the map's colours over it. A value on the border of two shades takes the lower. */
  wash(lattice, map, values, { levelHu, widthHu, opacity }) {
    const hu = this.scene.ct?.cut(lattice), shown = map.shown.cut(lattice, map.isStepped);
    const image = new ImageData(...lattice.counts), { data } = image, { colours, bottom, top } = map;
    const shades = colours.length / 3;
    for (let i = 0; i < values.length; i++) {
      const grey = hu ? 255 * clamp((hu[i] - levelHu) / widthHu + 0.5, 0, 1) || 0 : 0;
      const share = shown[i] >= 0.5 && !Number.isNaN(values[i]) ? opacity : 0;
      const shade = share && 3 * clamp(Math.ceil(((values[i] - bottom) / (top - bottom)) * shades) - 1, 0, shades - 1);
      for (let part = 0; part < 3; part++) data[4 * i + part] = grey + share * (colours[shade + part] - grey);
      data[4 * i + 3] = 255;
    }
    const canvas = Object.assign(document.createElement("canvas"), { width: image.width, height: image.height });
    canvas.getContext("2d").putImageData(image, 0, 0);
    return canvas;
  }

  drawBeams(context) {
    const { view, scene: { isocentersMm, beamColour } } = this;
    for (const pointMm of isocentersMm) {
      const [x, y] = this.pixelOf(pointMm);
      const [dx, dy] = Math.abs(pointMm[view.normal] - this.positionMm) <= IN_PLANE_MM ? [7, 0] : [4, 4];
      const mark = lines([[x - dx, y - dy], [x + dx, y + dy]], [[x + dy, y - dx], [x - dy, y + dx]]);
      strokeEdged(context, mark, beamColour, 1.5);
    }
    for (const [targetMm, [across, upward], label] of view.arrows) {
      this.drawArrow(context, this.pixelOf(targetMm), [across, this.isFlipped ? -upward : upward], label);
    }
    writeEdged(context, view.endOn, 8, 14, beamColour, "left");
  }

  /** From near the picture's edge, towards the isocentre. */
  drawArrow(context, target, along, label) {
    const colour = this.scene.beamColour, unit = 0.01 * Math.sqrt(this.width * this.height);
    const reaches = [this.width, this.height].map((size, i) =>
      Math.abs(along[i]) < 1e-6 ? Infinity : (target[i] - (along[i] > 0 ? 9 * unit : size - 9 * unit)) / along[i]);
    const reach = Math.max(Math.min(...reaches), 10 * unit);
    const at = (ahead, aside = 0) => [
      target[0] + (ahead * unit - reach) * along[0] + aside * unit * along[1],
      target[1] + (ahead * unit - reach) * along[1] - aside * unit * along[0],
    ];
    Object.assign(context, { strokeStyle: colour, lineWidth: 1 });
    context.setLineDash([4, 5]);
    context.stroke(lines([at(9), target]));
    context.setLineDash([]);
    strokeEdged(context, lines([at(0), at(9)], [at(6, 1.3), at(9), at(6, -1.3)]), colour, 1.6);
    const [x, y] = at(0, 2.6), hanging = Math.abs(along[1]) < 0.5 ? "center" : along[1] > 0 ? "left" : "right";
    writeEdged(context, label, clamp(x, 12, this.width - 12), clamp(y, 10, this.height - 10), colour, hanging);
  }

  drawScaleAndSides(context) {
    const { width, height } = this, lengthMm = SCALES_MM.findLast((mm) => mm <= this.spanMm[0] / 4) ?? 1;
    const right = width - 14, left = right - (lengthMm / this.spanMm[0]) * width, base = height - 12;
    strokeEdged(context, lines([[left, base - 5], [left, base], [right, base], [right, base - 5]]), "white", 1.5);
    writeEdged(context, `${lengthMm} mm`, right, base - 14, "white", "right");
    const places = [[8, height / 2], [width - 8, height / 2], [width / 2, 10], [width / 2, height - 9]];
    places.forEach((place, i) => writeEdged(context, this.view.sides[i], ...place, "white"));
  }
}

function lines(...runs) {
  const path = new Path2D();
  for (const [start, ...rest] of runs) {
    path.moveTo(...start);
    for (const point of rest) path.lineTo(...point);
  }
  return path;
}

/** The border sets a line off from whatever is under it. */
function strokeEdged(context, path, colour, width, edge = "black", extra = 1.7) {
  Object.assign(context, { lineCap: "round", lineJoin: "round", strokeStyle: edge, lineWidth: width + extra });
  context.stroke(path);
  Object.assign(context, { strokeStyle: colour, lineWidth: width });
  context.stroke(path);
}

function writeEdged(context, text, x, y, colour, textAlign = "center") {
  Object.assign(context, { font: "12px sans-serif", textAlign, textBaseline: "middle" });
  Object.assign(context, { strokeStyle: "black", lineWidth: 3, fillStyle: colour });
  context.strokeText(text, x, y);
  context.fillText(text, x, y);
}
