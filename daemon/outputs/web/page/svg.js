// Makes elements, and asks the daemon. Text is only ever set as text, so nothing from the board or the settings is markup.

export const $ = (id) => document.getElementById(id);

// Fetches JSON from the daemon, by default within 4 s.
export async function get(path, signal = AbortSignal.timeout(4000)) {
  return (await fetch(path, { signal })).json();
}

// Makes an HTML element. Children that are falsy are left out.
export function element(tag, text = "", className = "", ...children) {
  const node = Object.assign(document.createElement(tag), { textContent: text, className });
  node.append(...children.filter(Boolean));
  return node;
}

// Replaces an element's children, unless the new ones are the same, so that text can be selected and a click is not
// lost.
export function fill(parent, children) {
  const same = children.length === parent.children.length && children.every((child, n) => child.isEqualNode(parent.children[n]));
  if (!same) parent.replaceChildren(...children);
}

// Fills `parent` with a plot's key, from entries of [class, sign, meaning].
export function key(parent, entries) {
  fill(parent, entries.filter(Boolean).map(([look, sign, meaning]) => element("span", "", "", element("i", sign, look), meaning)));
}

// Sets a menu's options from [value, label] pairs, and returns whether they were new. The choice stays, if it still
// can.
export function offer(select, options) {
  const chosen = select.value;
  if ([...select.options].map(({ value, text }) => [value, text]).join() === options.join()) return false;
  select.replaceChildren(...options.map(([value, label]) => new Option(label, value, false, `${value}` === chosen)));
  return true;
}

// Makes an SVG element.
export function shape(tag, attributes, text = "") {
  const node = document.createElementNS($("smith").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

const MOST_DOTS = 60;

// Returns the line through the points, and their dots: all of them up to `mostDots`, else those that no line reaches.
// Points are {x, y, flagged, afterGap} in pixels. The line joins good neighbours only.
export function trace(points, colour = "first", mostDots = MOST_DOTS) {
  const joins = (n) => n > 0 && n < points.length && !points[n].afterGap && !points[n].flagged && !points[n - 1].flagged;
  const d = points.map((p, n) => `${joins(n) ? "L" : "M"}${p.x.toFixed(1)} ${p.y.toFixed(1)}`).join("");
  const dots = points.filter((_, n) => points.length <= mostDots || !(joins(n) || joins(n + 1)));
  return [
    shape("path", { class: `trace ${colour}`, d }),
    ...dots.map((p) => shape("circle", { class: `dot ${colour}${p.flagged ? " flagged" : ""}`, cx: p.x, cy: p.y, r: 2.2 })),
  ];
}

// Calls `pick` with the index of the point that is nearest to a click or a drag.
export function pickable(svg, points, distance, pick) {
  svg.onpointerdown = svg.onpointermove = (event) => {
    if (!event.buttons || !points.length) return;
    const box = svg.getBoundingClientRect();
    const distances = points.map((p) => distance(p.x - event.clientX + box.left, p.y - event.clientY + box.top));
    pick(distances.indexOf(Math.min(...distances)));
  };
}
