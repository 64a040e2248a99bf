// Volumes as packing.py stores them, and their values at points in patient coordinates.

async function inflated(text) {
  let bytes;
  if (Uint8Array.fromBase64) bytes = Uint8Array.fromBase64(text);
  else {
    const characters = atob(text);
    bytes = new Uint8Array(characters.length);
    for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  }
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

class Volume {
  static async ofValues(packed) {
    const bytes = await inflated(packed.data), count = bytes.length / 2, values = new Float32Array(count);
    const { step, offset } = packed;
    for (let i = 0, code = 0; i < count; i++) {
      const folded = bytes[i] | (bytes[count + i] << 8);
      code = (code + ((folded >> 1) ^ -(folded & 1))) & 0xffff;
      values[i] = code ? offset + code * step : NaN;
    }
    return new Volume(packed, values, null);
  }

  static async ofMask(packed) {
    return new Volume(packed, null, await inflated(packed.bits));
  }

  constructor({ size, originMm, stepsMm, inverse }, values, bits) {
    Object.assign(this, { size, originMm, stepsMm, inverse, values, bits });
  }

  voxel(index) {
    return this.values ? this.values[index] : (this.bits[index >> 3] >> (index & 7)) & 1;
  }

  indices(pointMm) {
    const offsetMm = pointMm.map((mm, axis) => mm - this.originMm[axis]);
    return this.inverse.map((row) => dot(row, offsetMm));
  }

  /** The centre of the voxel that holds a point, or the point itself if it lies off the grid. */
  centreMm(pointMm) {
    const nearest = this.indices(pointMm).map(Math.round);
    if (this.flatIndex(...nearest) < 0) return pointMm;
    return this.stepsMm.map((row, axis) => this.originMm[axis] + dot(row, nearest));
  }

  /** Of whole indices; −1 off the grid. */
  flatIndex(i, j, k) {
    const size = this.size;
    if (!(i >= 0 && j >= 0 && k >= 0 && i < size[0] && j < size[1] && k < size[2])) return -1;
    return i + size[0] * (j + size[1] * k);
  }

  nearest(x, y, z) {
    const index = this.flatIndex(Math.round(x), Math.round(y), Math.round(z));
    return index < 0 ? NaN : this.voxel(index);
  }

  /** Edge voxels hold to their outer faces, and beyond is NaN. */
  linear(x, y, z) {
    const nx = this.size[0], ny = this.size[1], nz = this.size[2];
    if (x < -0.5 || y < -0.5 || z < -0.5 || x > nx - 0.5 || y > ny - 0.5 || z > nz - 0.5) return NaN;
    x = clamp(x + 1e-6, 0, nx - 1), y = clamp(y + 1e-6, 0, ny - 1), z = clamp(z + 1e-6, 0, nz - 1);
    const i = x | 0, j = y | 0, k = z | 0, fx = x - i, fy = y - j, fz = z - k;
    // A neighbour with no weight is not read, since it may have no value or lie off the grid.
    const di = fx > 1e-5 ? 1 : 0, dj = fy > 1e-5 ? nx : 0, dk = fz > 1e-5 ? nx * ny : 0;
    const first = i + nx * (j + ny * k), near = this.bilinear(first, di, dj, fx, fy);
    return dk ? near + fz * (this.bilinear(first + dk, di, dj, fx, fy) - near) : near;
  }

  bilinear(first, di, dj, fx, fy) {
    const a = this.voxel(first), b = this.voxel(first + dj);
    const low = a + fx * (this.voxel(first + di) - a), high = b + fx * (this.voxel(first + dj + di) - b);
    return low + fy * (high - low);
  }

  at(pointMm, isStepped) {
    return isStepped ? this.nearest(...this.indices(pointMm)) : this.linear(...this.indices(pointMm));
  }

  /** The values on a lattice of a plane: `counts` points from `firstMm`, `stepsMm` apart across and upward. */
  cut({ view, firstMm, stepsMm, counts }, isStepped) {
    const [x0, y0, z0] = this.indices(firstMm), [columns, rows] = counts, found = new Float32Array(columns * rows);
    const [ax, ay, az] = this.inverse.map((row) => row[view.across] * stepsMm[0]);
    const [ux, uy, uz] = this.inverse.map((row) => row[view.upward] * stepsMm[1]);
    for (let row = 0, index = 0; row < rows; row++) {
      for (let column = 0; column < columns; column++) {
        const x = x0 + column * ax + row * ux, y = y0 + column * ay + row * uy, z = z0 + column * az + row * uz;
        found[index++] = isStepped ? this.nearest(x, y, z) : this.linear(x, y, z);
      }
    }
    return found;
  }
}
