// The controls that section.py writes, tied to the planes, the values and the spectrum.

const WHEEL_PIXELS_A_SLICE = 40, NARROW_PIXELS = 640;

const one = (id) => document.getElementById(id);
const all = (selector) => [...document.querySelectorAll(selector)];

/** With no minus sign on a zero, and a dash where there is no value. */
const fixed = (value, decimals) => (Number.isNaN(value) ? "–" : Number(value.toFixed(decimals)).toFixed(decimals));

async function readScene() {
  const scene = JSON.parse(one("viewer-data").textContent);
  const replace = async (owner, key, read) => owner[key] && (owner[key] = await read(owner[key]));
  await Promise.all([
    replace(scene, "ct", Volume.ofValues),
    replace(scene, "patient", Volume.ofMask),
    replace(scene, "spectra", Spectra.of),
    ...scene.maps.flatMap((map) => [replace(map, "volume", Volume.ofValues), replace(map, "shown", Volume.ofMask)]),
    ...scene.structures.map((structure) => replace(structure, "mask", Volume.ofMask)),
  ]);
  return scene;
}

class Viewer {
  constructor(scene) {
    this.scene = scene;
    this.crossMm = [...scene.centreMm];
    this.middleMm = [...scene.centreMm]; // of a zoomed picture, which must not move under a dragging pointer
    this.planes = all("#viewer .planes canvas").map((canvas, i) => new Plane(scene.views[i], canvas, scene));
    this.planes.forEach((plane) => this.connect(plane));
    if (innerWidth <= NARROW_PIXELS) one("planes").value = "0";
    one("window")?.addEventListener("change", ({ target }) => {
      [one("level").value, one("width").value] = target.value.split(" ");
    });
    for (const id of ["level", "width"]) one(id)?.addEventListener("input", () => (one("window").value = ""));
    for (const id of ["zoom", "planes"]) one(id).addEventListener("change", () => (this.middleMm = [...this.crossMm]));
    for (const kind of ["input", "change"]) one("viewer").addEventListener(kind, () => this.drawSoon());
    addEventListener("resize", () => this.drawSoon());
  }

  connect(plane) {
    const { canvas } = plane, axis = plane.view.normal;
    const anchorMm = this.scene.anchorMm[axis], stepMm = this.scene.stepMm[axis];
    const [low, high] = this.scene.boundsMm.map((corner) => (corner[axis] - anchorMm) / stepMm);
    const slider = Object.assign(canvas.nextElementSibling, { min: Math.ceil(low), max: Math.floor(high) });
    const field = one(`at-${"xyz"[axis]}`), slice = () => Math.round((this.crossMm[axis] - anchorMm) / stepMm);
    const goTo = (index) => this.move(axis, anchorMm + stepMm * clamp(index, Number(slider.min), Number(slider.max)));
    plane.showPosition = () => {
      slider.value = slice();
      if (!plane.isTyping) field.value = fixed(this.crossMm[axis], 1);
    };
    slider.addEventListener("input", () => goTo(slider.valueAsNumber));
    field.addEventListener("input", () => (plane.isTyping = true));
    field.addEventListener("change", () => {
      plane.isTyping = false;
      if (Number.isFinite(field.valueAsNumber)) this.move(axis, field.valueAsNumber);
      this.middleMm = [...this.crossMm];
    });
    let wheelPixels = 0; // a touchpad sends many small turns
    canvas.addEventListener("wheel", (event) => {
      if (event.ctrlKey) return;
      event.preventDefault();
      wheelPixels += event.deltaY * (event.deltaMode ? WHEEL_PIXELS_A_SLICE : 1);
      if (Math.abs(wheelPixels) < WHEEL_PIXELS_A_SLICE) return;
      goTo(slice() - Math.sign(wheelPixels));
      wheelPixels = 0;
    }, { passive: false });
    canvas.addEventListener("keydown", (event) => {
      const slices = { ArrowUp: 1, ArrowDown: -1, PageUp: 10, PageDown: -10 }[event.key];
      if (slices) event.preventDefault(), goTo(slice() + slices);
    });
    const follow = (event) => {
      const isClick = event.type === "click" || (event.buttons === 1 && event.pointerType === "mouse");
      const pointMm = plane.pointMm(event);
      if (isClick) plane.axes.forEach((other) => this.move(other, pointMm[other]));
      this.hover = isClick ? null : { plane, clientX: event.clientX, clientY: event.clientY };
      this.showValues();
    };
    for (const kind of ["click", "pointermove"]) canvas.addEventListener(kind, follow);
    canvas.addEventListener("pointerleave", () => {
      this.hover = null;
      this.showValues();
    });
  }

  move(axis, mm) {
    this.crossMm[axis] = clamp(mm, this.scene.boundsMm[0][axis], this.scene.boundsMm[1][axis]);
    this.drawSoon();
  }

  /** Once a frame, however many events come. */
  drawSoon() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      this.draw();
    });
  }

  look() {
    const zoom = Number(one("zoom").value);
    return {
      map: Number(one("map").value),
      zoom,
      middleMm: zoom > 1 ? this.middleMm : this.scene.centreMm,
      levelHu: Number(one("level")?.value),
      widthHu: Math.max(Number(one("width")?.value), 1),
      opacity: Number(one("opacity").value),
      isodoses: one("isodoses").checked,
      beams: one("beams").checked,
      structures: all("#structures input").map((box) => box.checked),
    };
  }

  draw() {
    const look = this.look(), chosen = one("planes").value;
    this.planes.forEach((plane, index) => {
      const holder = plane.canvas.parentElement;
      holder.hidden = chosen !== "all" && chosen !== String(index);
      Object.assign(holder.style, { flexGrow: 100 * plane.aspect, maxWidth: `${75 * plane.aspect}vh` });
    });
    for (const plane of this.planes) {
      plane.showPosition();
      plane.draw(look, this.crossMm);
    }
    all("#keys > div").forEach((key, index) => (key.hidden = index !== look.map));
    one("isodoses").parentElement.hidden = !this.scene.maps[look.map].full;
    one("beams").parentElement.hidden = !this.scene.isocentersMm.length;
    this.showValues();
    if (this.scene.spectra) this.showSpectrum();
  }

  showValues() {
    const { maps, ct, patient, structures } = this.scene, { hover } = this;
    const pointMm = hover ? hover.plane.pointMm(hover) : this.crossMm;
    const voxelMm = maps[one("map").value].volume.centreMm(pointMm);
    one("values-title").textContent = hover ? "Values under the cursor" : "Values at the cross";
    one("place").textContent = voxelMm.map((mm) => fixed(mm, 1)).join(", ");
    all("#values .value").forEach((cell, index) => {
      const { volume, isStepped, decimals, full } = maps[index], value = volume.at(voxelMm, isStepped);
      const percent = full && !Number.isNaN(value) ? ` (${fixed((100 * value) / full, 1)}%)` : "";
      cell.textContent = fixed(value, decimals) + percent;
    });
    if (ct) one("hu").textContent = fixed(ct.at(pointMm, true), 0);
    const names = structures.filter(({ mask }) => mask.at(pointMm, true)).map(({ name }) => name);
    one("inside").textContent = names.join(", ") || (patient.at(pointMm, true) ? "–" : "the air around the patient");
  }

  showSpectrum() {
    const { spectra } = this.scene, doseGy = spectra.doseGy(this.crossMm);
    one("no-spectrum").hidden = Boolean(doseGy);
    one("spectrum").hidden = !doseGy;
    if (doseGy) one("spectrum-figures").textContent = spectra.draw(doseGy, all("#spectrum canvas"));
  }
}

one("no-viewer").textContent = "The viewer is opening.";
readScene()
  .then((scene) => {
    one("viewer").hidden = false;
    new Viewer(scene).draw();
    one("no-viewer").hidden = true;
    performance.mark("viewer drawn");
  })
  .catch((error) => {
    one("viewer").hidden = true;
    one("no-viewer").textContent = `The viewer cannot open here (${error}). The pictures below show the same maps.`;
  });
