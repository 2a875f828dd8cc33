// Vectors, and points on the WGS-84 ellipsoid in ECEF metres.

const RADIUS = 6378137;
const SQUASH = 1 - 6.69437999014e-3;
const RADIAN = Math.PI / 180;

export const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
export const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
export const length = (a) => Math.hypot(...a);
export const unit = (a) => a.map((value) => value / length(a));
/** a + k·b */
export const step = (a, b, k) => a.map((value, axis) => value + k * b[axis]);
export const minus = (a, b) => step(a, b, -1);

export function fromDegrees(latDeg, lonDeg) {
  const [lat, lon] = [latDeg * RADIAN, lonDeg * RADIAN];
  const n = RADIUS / Math.sqrt(1 - (1 - SQUASH) * Math.sin(lat) ** 2);
  return [n * Math.cos(lat) * Math.cos(lon), n * Math.cos(lat) * Math.sin(lon), n * SQUASH * Math.sin(lat)];
}

/** Latitude and longitude of a point on or near the ellipsoid. */
export function toDegrees([x, y, z]) {
  return [Math.atan2(z, SQUASH * Math.hypot(x, y)) / RADIAN, Math.atan2(y, x) / RADIAN];
}

export const onGround = (point) => fromDegrees(...toDegrees(point));
export const vertical = ([x, y, z]) => unit([x, y, z / SQUASH]);

/** The level direction at a point, for a bearing clockwise from north. */
export function bearing(point, degrees) {
  const lon = Math.atan2(point[1], point[0]);
  const east = [-Math.sin(lon), Math.cos(lon), 0];
  const north = cross(vertical(point), east);
  return step(north.map((value) => value * Math.cos(degrees * RADIAN)), east, Math.sin(degrees * RADIAN));
}
