// The voxels' spectra as spectra.py stores them, and their two plots.

const LET_RANGE_KEV_UM = [0.3, 100];

const sum = (values) => values.reduce((total, value) => total + value, 0);

class Spectra {
  static async of(packed) {
    const parts = [Volume.ofMask(packed.region), inflated(packed.roots), inflated(packed.scalesGy)];
    const [region, roots, scales] = await Promise.all(parts);
    return Object.assign(new Spectra(), packed, { region, roots, scalesGy: new Float32Array(scales.buffer) });
  }

  /** The dose in each energy bin, or null where no spectrum was kept. */
  doseGy(pointMm) {
    const { region, roots, scalesGy } = this, index = region.flatIndex(...region.indices(pointMm).map(Math.round));
    if (index < 0 || !region.voxel(index)) return null;
    let row = 0;
    for (let earlier = 0; earlier < index; earlier++) row += region.voxel(earlier);
    return scalesGy[row] ? this.gyMm2.map((_, bin) => scalesGy[row] * roots[bin * scalesGy.length + row] ** 2) : null;
  }

  /** Draws both plots, and returns the spectrum's figures in words. */
  draw(doseGy, [byEnergy, byLet]) {
    const edgesMev = this.energyEdgesMev, fluence = doseGy.map((gy, bin) => gy / this.gyMm2[bin]);
    const total = sum(fluence), totalGy = sum(doseGy), logEdges = this.letEdgesKevUm.map(Math.log10);
    const perMev = fluence.map((mm2, bin) => (100 * mm2) / total / (edgesMev[bin + 1] - edgesMev[bin]));
    const perDecade = logEdges.slice(1).map((edge, letBin) =>
      sum(doseGy.map((gy, bin) => gy * this.letShares[bin][letBin])) / totalGy / (edge - logEdges[letBin]));
    const energyAxis = { low: 0, high: edgesMev.at(-1), ticks: roundTicks(edgesMev.at(-1)) };
    const [low, high] = LET_RANGE_KEV_UM.map(Math.log10);
    const letAxis = { low, high, ticks: [0.3, 1, 3, 10, 30, 100].map((value) => [Math.log10(value), value]) };
    plotStairs(byEnergy, edgesMev, perMev, energyAxis, "Proton energy (MeV)", "Share of fluence (% per MeV)");
    plotStairs(byLet, logEdges, perDecade, letAxis, "LET in water (keV/µm)", "Share of dose (per decade)");
    const meanMev = sum(fluence.map((mm2, bin) => (mm2 * (edgesMev[bin] + edgesMev[bin + 1])) / 2)) / total;
    const letKevUm = sum(doseGy.map((gy, bin) => gy * this.letKevUm[bin])) / totalGy;
    return `Fluence ${total.toExponential(2)} protons/mm², mean energy ${meanMev.toFixed(1)} MeV, ` +
      `LETd in water ${letKevUm.toFixed(2)} keV/µm`;
  }
}

/** Pairs of a place and its label, from 0 to `top`. */
function roundTicks(top) {
  const power = 10 ** Math.floor(Math.log10(top / 5));
  const step = [1, 2, 5, 10].find((one) => top / (one * power) <= 6) * power;
  return Array.from({ length: Math.floor(top / step) + 1 }, (_, i) => [i * step, Number((i * step).toPrecision(3))]);
}

function plotStairs(canvas, edges, heights, { low, high, ticks }, across, upward) {
  const { clientWidth: width, clientHeight: height } = canvas, context = canvas.getContext("2d");
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  context.scale(devicePixelRatio, devicePixelRatio);
  const top = 1.05 * Math.max(...heights), left = 34, right = width - 14, base = height - 36, roof = 24;
  const x = (value) => left + clamp((value - low) / (high - low), 0, 1) * (right - left);
  const y = (value) => base - (value / top) * (base - roof);
  const write = (text, textAlign, ...place) => {
    Object.assign(context, { font: "12px sans-serif", fillStyle: "#1c2530", textBaseline: "middle", textAlign });
    context.fillText(text, ...place);
  };
  context.strokeStyle = "#e4e7eb";
  for (const [place, label] of ticks) {
    context.stroke(lines([[x(place), base], [x(place), roof]]));
    write(label, "center", x(place), base + 11);
  }
  for (const [place, label] of roundTicks(top)) {
    context.stroke(lines([[left, y(place)], [right, y(place)]]));
    write(label, "right", left - 5, y(place));
  }
  write(across, "center", (left + right) / 2, base + 27);
  write(upward, "left", left, 12);
  const steps = heights.flatMap((value, bin) => [[x(edges[bin]), y(value)], [x(edges[bin + 1]), y(value)]]);
  const stairs = lines([[left, base], ...steps, [right, base]]);
  Object.assign(context, { fillStyle: "#1f4e7930", strokeStyle: "#1f4e79", lineWidth: 1.4 });
  context.fill(stairs);
  context.stroke(stairs);
}
