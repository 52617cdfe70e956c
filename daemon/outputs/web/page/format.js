// Numbers, times and flags in words.

const PREFIXES = [[1e9, "GHz"], [1e6, "MHz"], [1e3, "kHz"], [1, "Hz"]];

// Returns [size in Hz, unit] of the unit that suits a frequency.
export const prefixFor = (hz) => PREFIXES.find(([size]) => Math.abs(hz) >= size) ?? PREFIXES.at(-1);
// Gives a number's text a true minus sign, or none if it is zero.
const minus = (text) => text.replace(/^-(?=[0.]*$)/, "").replace(/^-/, "−");
// Formats a number with no trailing zeros and no rounding noise.
export const plain = (value) => minus(`${Number(value.toPrecision(10))}`);
export const fixed = (value, digits, unit = "") => (value == null ? "–" : `${minus(value.toFixed(digits))}${unit}`);
export const decibels = (magnitude) => 20 * Math.log10(Math.max(magnitude, 1e-6));
export const flagNames = (quality, flags) =>
  Object.keys(flags).filter((name) => quality & flags[name]).join(", ").toLowerCase().replaceAll("_", " ");

export function hertz(hz) {
  const [size, unit] = prefixFor(hz);
  return `${plain(hz / size)} ${unit}`;
}

// Returns three texts: the value to the digits that its uncertainty leaves, its unit, and "± u95".
export function withUncertainty(value, u95, unit) {
  if (value == null) return ["–", "", ""];
  const decimals = (step) => Math.min(9, Math.max(0, -Math.floor(Math.log10(step))));
  const [[size, named], [u95Size, u95Named]] = [value, u95].map((one) => (unit === "Hz" ? prefixFor(one) : [1, unit]));
  const step = (u95 || Math.abs(value) / 1000 || 1) / 3;
  return [
    fixed(value / size, decimals(step / size)),
    named,
    u95 == null ? "" : `± ${fixed(u95 / u95Size, decimals(step / u95Size), ` ${u95Named}`).trim()}`,
  ];
}

// Formats a value with its unit.
export const amount = (value, unit) => (unit === "Hz" ? hertz(value) : `${plain(value)} ${unit}`.trim());

// Puts a range into words. Either end may be null. Each is rounded outwards, so that it stays true.
export function between([low, high], unit) {
  const said = (end, outwards) => {
    const step = 10 ** (Math.floor(Math.log10(Math.abs(end) || 1)) - 3);
    return amount(outwards * Math.ceil((outwards * end) / step - 1e-6) * step, unit);
  };
  if (low == null) return high == null ? "not known" : `less than ${said(high, 1)}`;
  return high == null ? `more than ${said(low, -1)}` : `${said(low, -1)} to ${said(high, 1)}`;
}

// Formats a frequency to four digits.
export const roughly = (hz) => hertz(Number(hz.toPrecision(4)));
// Makes the first letter a capital.
export const sentence = (text) => text.replace(/^[a-z]/, (letter) => letter.toUpperCase());

// Formats a date and time in the browser's time zone, with the year only if it is not this one.
export function moment(time) {
  const date = new Date(time);
  const year = date.getFullYear() === new Date().getFullYear() ? undefined : "numeric";
  const day = date.toLocaleDateString([], { year, month: "short", day: "numeric" });
  return `${day}, ${date.toLocaleTimeString([], { hourCycle: "h23" })}`;
}

export function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([s]) => seconds >= 2 * s) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}
