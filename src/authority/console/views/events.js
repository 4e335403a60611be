// The Events view streams the security log.

import * as api from "../api.js";
import { fill, h } from "../dom.js";
import { exact, words } from "../format.js";
import { sentence } from "../sentence.js";
import {
  badge,
  empty,
  heading,
  input,
  loading,
  messageOf,
  row,
  select,
  table,
} from "../widgets.js";

const COLUMNS = ["Time", "Event", "By", "Details"];
const KEPT = 1000;
const SHOWN = 200;
/** The authority sends at least a comment every second, so a longer silence is a dead connection. */
const SILENCE_MS = 5000;
const ALARMS = /reused|interception|failed|refused|(?<!un)locked/;
/** Each group has a label, and a pattern for the names of its events. */
const GROUPS = Object.entries({
  "All events": /./,
  Alarms: ALARMS,
  Warrants: /^warrant|interception/,
  Revocations: /revocation|interception|expired|user_(locked|unlocked|logged_out)/,
  Sessions: /session|refresh|transition|delegation/,
  "Tokens and secrets": /token|secret|login/,
  Administration: /policy|role|mount|user|keys|quorum|configured/,
});

/** @param {AbortSignal} closed */
export function events(closed) {
  const text = input({
    type: "search",
    placeholder: "Filter events",
    "aria-label": "Filter events",
  });
  const group = select(
    GROUPS.map(([label], at) => [String(at), label]),
    { "aria-label": "Kind" },
  );
  const state = h("span", { role: "status" });
  const list = h("div", { class: "card events" }, loading());
  const pause = h("button", {}, "Pause");
  /** @type {SecurityEvent[]} Newest first. */
  let received = [];
  /** @type {SecurityEvent[] | null} */
  let snapshot = null;

  function draw() {
    const wanted = text.value.trim().toLowerCase();
    const names = GROUPS[Number(group.value)][1];
    const found = (snapshot ?? received).filter(
      (event) => names.test(event.event) && JSON.stringify(event).toLowerCase().includes(wanted),
    );
    fill(
      list,
      found.length
        ? table(COLUMNS, found.slice(0, SHOWN).map(line))
        : empty(
            received.length ? "No recent event matches" : "Nothing has happened yet",
            "New events appear here as they happen.",
          ),
    );
  }

  async function listen() {
    let after = "";
    while (!closed.aborted) {
      try {
        const response = await api.open(
          "GET",
          after ? `events?after=${after}` : `events?tail=${KEPT}`,
          { signal: closed },
        );
        fill(state, badge("good", "Live"));
        draw();
        for await (const batch of frames(response)) {
          after = batch[batch.length - 1].id;
          received = [...batch.map((frame) => frame.event).reverse(), ...received].slice(0, KEPT);
          if (!snapshot) draw();
        }
      } catch (error) {
        if (api.isForbidden(error)) {
          fill(state);
          fill(list, empty("Not available to you", messageOf(error)));
          return;
        }
        if (!after) fill(list, empty("The log could not be loaded", messageOf(error)));
      }
      fill(state, badge("warn", "Reconnecting…"));
      await new Promise((resolve) => setTimeout(resolve, 2000));
    }
  }

  pause.addEventListener("click", () => {
    snapshot = snapshot ? null : received;
    fill(pause, snapshot ? "Resume" : "Pause");
    draw();
  });
  text.addEventListener("input", draw);
  group.addEventListener("input", draw);
  listen();
  return [
    heading(
      "Events",
      "The last 1,000 entries of the security log, newest first.",
      state,
      group,
      text,
      pause,
    ),
    list,
  ];
}

/**
 * Parses server-sent events. `EventSource` is not used, because it can't send a token in a header.
 * @param {Response} response
 * @returns {AsyncGenerator<{id: string, event: SecurityEvent}[]>}
 */
async function* frames(response) {
  if (!response.body) return;
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let pending = "";
  while (true) {
    const silence = setTimeout(() => reader.cancel(), SILENCE_MS);
    const { value: chunk, done } = await reader.read().finally(() => clearTimeout(silence));
    if (done) return;
    const whole = (pending + chunk).split("\n\n");
    pending = whole.pop() ?? "";
    const batch = whole
      .filter((frame) => frame.startsWith("id: "))
      .map((frame) => frame.slice(4).split("\ndata: "));
    if (batch.length) yield batch.map(([id, data]) => ({ id, event: api.parse(data) }));
  }
}

/** @type {(event: string) => Tone} */
function toneOf(event) {
  if (ALARMS.test(event)) return "bad";
  if (/warrant|revocation/.test(event)) return "warn";
  return "plain";
}

/** @param {SecurityEvent} entry */
function line({ time, event, actor, request_id, definition, ...details }) {
  const first = (/** @type {string} */ name) => Number(name === "subject" || name === "warrant");
  const pairs = Object.entries(details)
    .sort(([a], [b]) => first(b) - first(a))
    .map(([name, value]) =>
      h(
        "span",
        { class: "pair" },
        h("span", {}, `${name} `),
        [value]
          .flat()
          .map((item) => (typeof item === "object" ? JSON.stringify(item) : String(item)))
          .join(", "),
      ),
    );
  const at = new Date(time);
  const today = at.toDateString() === new Date().toDateString();
  return row(COLUMNS, [
    h(
      "time",
      { datetime: time, title: `${exact(time)}\nRequest ${request_id ?? "none"}` },
      today ? at.toLocaleTimeString() : at.toLocaleString(),
    ),
    badge(toneOf(event), words(event)),
    actor?.subject ?? "–",
    [
      pairs,
      definition &&
        h(
          "small",
          {},
          sentence({ ...definition, action: /** @type {Action} */ (details.action) }),
          definition.reason && ` Reason: ${definition.reason}`,
        ),
    ],
  ]);
}
