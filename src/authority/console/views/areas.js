// The Areas view shows the areas that a session moves through, as a graph and as a table.

import * as api from "../api.js";
import { h, svg } from "../dom.js";
import { duration, joined } from "../format.js";
import { card, empty, heading, notice, region, row, table } from "../widgets.js";

const BOX = { width: 150, height: 54 };
const CELL = { width: 220, height: 110 };
const COLUMNS = ["Area", "Leads to", "Requires", "Scopes", "Token lasts", "Routes"];
const MODES = {
  exclusive: "Entering an area revokes the session's tokens for the one before.",
  additive: "A session may hold tokens for several areas at once.",
};

/** @typedef {{x: number, y: number}} Point */

export function areas() {
  return [
    heading(
      "Areas",
      "A session starts in the entry area, and exchanges its token to move along an arrow.",
    ),
    region(async () => show(await api.get("areas"))).element,
  ];
}

/** @param {Areas} all */
function show(all) {
  if (all.areas.length === 0) {
    return h(
      "div",
      { class: "card" },
      empty("No areas are declared", "They go under authority.areas in the config."),
    );
  }
  const codes = (/** @type {string[]} */ items) =>
    items.length
      ? joined(
          items.map((item) => h("code", {}, item)),
          " ",
        )
      : "none";
  return h(
    "div",
    { class: "stack" },
    all.warnings.map((warning) => notice("warn", warning)),
    card(
      "Transitions",
      h("div", { class: "graph", tabindex: 0 }, graph(all)),
      h("span", { class: "muted" }, MODES[all.mode]),
    ),
    h(
      "div",
      { class: "card" },
      table(
        COLUMNS,
        all.areas.map((area) =>
          row(COLUMNS, [
            h("strong", {}, area.name),
            area.to.join(", ") || "nowhere",
            requirements(area).join("; ") || "nothing",
            area.scopes ? codes(area.scopes) : "the session's",
            area.ttl ? duration(area.ttl) : "as the profile says",
            codes(area.paths),
          ]),
        ),
      ),
    ),
  );
}

/** @param {Area} area */
function requirements({ claims, amr, auth_within }) {
  return [
    ...Object.entries(claims).map(([name, values]) => `${name} is ${values.join(" or ")}`),
    ...amr.map((method) => `login with ${method}`),
    ...(auth_within ? [`login in the last ${duration(auth_within)}`] : []),
  ];
}

/**
 * Groups the areas into columns by their distance from the entry area. Unreachable areas come last.
 * @param {Areas} all
 */
function layers({ areas, entry }) {
  const columns = [];
  let left = areas;
  let column = areas.filter((area) => area.name === entry);
  while (column.length > 0) {
    columns.push(column);
    const placed = column;
    const targets = column.flatMap((area) => area.to);
    left = left.filter((area) => !placed.includes(area));
    column = left.filter((area) => targets.includes(area.name));
  }
  return { columns: left.length ? [...columns, left] : columns, unreachable: left };
}

/** @param {Areas} all */
function graph(all) {
  const { columns, unreachable } = layers(all);
  const rows = Math.max(...columns.map((column) => column.length));
  const width = columns.length * CELL.width;
  const height = (rows + 0.5) * CELL.height;
  /** @type {Record<string, Point>} */
  const places = Object.fromEntries(
    columns.flatMap((column, x) =>
      column.map((area, y) => [
        area.name,
        { x: (x + 0.5) * CELL.width, y: height / 2 + (y - (column.length - 1) / 2) * CELL.height },
      ]),
    ),
  );
  const edges = all.areas.flatMap(({ name, to }) =>
    to.map((target) =>
      svg("path", {
        class: "edge",
        d: curve(places[name], places[target]),
        "marker-end": "url(#arrow)",
      }),
    ),
  );
  const boxes = all.areas.map((area) => {
    const { x, y } = places[area.name];
    let role = requirements(area).length ? "guarded" : "open";
    if (unreachable.includes(area)) role = "unreachable";
    if (area.name === all.entry) role = "entry";
    return svg(
      "g",
      { class: `area ${role}`, transform: `translate(${x} ${y})` },
      svg("title", {}, [area.name, ...requirements(area)].join("\n")),
      svg("rect", { ...BOX, x: -BOX.width / 2, y: -BOX.height / 2, rx: 10 }),
      svg("text", { y: -3 }, area.name.length > 16 ? `${area.name.slice(0, 15)}…` : area.name),
      svg("text", { y: 15, class: "role" }, role),
    );
  });
  const arrow = svg(
    "marker",
    { id: "arrow", markerWidth: 7, markerHeight: 7, refX: 6, refY: 3.5, orient: "auto" },
    svg("path", { d: "M0 0 7 3.5 0 7z" }),
  );
  const label = "The areas and their transitions, which the table below lists too";
  const viewBox = `0 0 ${width} ${height}`;
  const drawing = svg(
    "svg",
    { viewBox, width, role: "img", "aria-label": label },
    arrow,
    edges,
    boxes,
  );
  drawing.style.setProperty("--columns", String(columns.length));
  return drawing;
}

/**
 * Returns the SVG path of an arrow. The arrow is shifted to its left, so that two opposite arrows
 * do not overlap. A long arrow bends around the boxes between its ends.
 * @type {(from: Point, to: Point) => string}
 */
function curve(from, to) {
  if (from === to) return `M${from.x - 20} ${from.y - BOX.height / 2} c-15 -45 55 -45 40 -3`;
  const dx = to.x - from.x;
  const dy = to.y - from.y;
  const far = dx === 0 ? Math.abs(dy) > CELL.height : Math.abs(dx) > CELL.width;
  let bend = 0;
  if (far) bend = dx === 0 ? 0.8 : 0.26;
  const via = { x: from.x + dx / 2 + dy * bend, y: from.y + dy / 2 - dx * bend };
  const aside = 7 / Math.hypot(dx, dy);
  const border = (/** @type {Point} */ { x, y }) => {
    const share = Math.min(
      (BOX.width / 2 + 6) / Math.abs(via.x - x),
      (BOX.height / 2 + 6) / Math.abs(via.y - y),
    );
    return `${x + (via.x - x) * share + dy * aside} ${y + (via.y - y) * share - dx * aside}`;
  };
  return `M${border(from)} ${far ? `Q${via.x} ${via.y}` : "L"} ${border(to)}`;
}
