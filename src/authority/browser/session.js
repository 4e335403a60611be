// Keeps a cookie session alive in a browser. The tokens stay in their HttpOnly cookies.
//
//   import { Session } from "/authn/session.js";
//   const session = new Session();
//   session.addEventListener("ended", () => location.assign("/login"));
//   const response = await session.fetch("/orders");
//
// A refresh token works once, and a second use ends the session. All tabs share the two cookies, so
// all tabs are in the same area. These rules must hold:
// - Only one tab changes the cookies at a time. Every refresh, change of area and logout runs under
//   one Web Lock.
// - After a change, the tab writes a record to `localStorage`. A tab that was waiting for the lock
//   sees the new record, and does not repeat the change.
// - The record never holds a token.
// - The session has ended only if the authority says that the refresh token can never work again.
//   After any other failure the refresh is tried again, with growing pauses.
// - A refresh returns the session to the entry area. Only the page enters an area again, so that an
//   open tab does not keep an area open for longer than the area's `ttl`.

const ROUTES = new URL(".", import.meta.url);
/** The name of the lock, and of the record in `localStorage`. */
const NAME = `bailiff-session ${ROUTES}`;
/** The name of a marker lock is this prefix, and then a `Marker` as JSON. */
const MARKER = `${NAME} replaced `;
const MARKER_MS = 500;
/** How much of an access token's life passes before it is refreshed. */
const REFRESH_AT = 0.75;
const MIN_PAUSE_MS = 1000;
const MAX_PAUSE_MS = 30_000;
const TIMEOUT_MS = 20_000;
const MAX_TIMER_MS = 2 ** 31 - 1;

/**
 * The codes of a 401 which mean that the token can never work again. A 401 with `request_denied` or
 * `address_not_allowed` is temporary: the warrant may be lifted, and the user may change networks.
 */
const DEAD_TOKEN_CODES = [
  "token_missing",
  "token_malformed",
  "token_invalid",
  "token_expired",
  "token_revoked",
];

/**
 * @typedef {object} SessionState
 * @property {number | null} due The time of the next refresh by this browser's clock, or null
 *   after the session has ended.
 * @property {string} [area] The area that a tab has entered since the last refresh.
 * @property {boolean} [unanswered] A change of area got no answer. The change may have revoked the
 *   access token, and the new token may be lost.
 */
/** @typedef {SessionState & {id: string}} SessionRecord Each change gets a new id. */
/** @typedef {{replaced?: string, record: SessionRecord}} Marker */

/** The authority, or a proxy in front of the authority, refused a request. */
export class SessionError extends Error {
  name = "SessionError";

  /**
   * @param {number} status
   * @param {{error?: string, message?: string}} body
   */
  constructor(status, { error, message }) {
    super(`the authority answered ${status}${message ? `: ${message}` : ""}`);
    this.status = status;
    /** The `error` in the response, such as `invalid_target` or `request_denied`. */
    this.code = error;
  }
}

/**
 * Fires `refreshed` after a refresh in any tab, `areachange` when `area` has changed, and `ended`
 * when the user has to log in again.
 */
export class Session extends EventTarget {
  #ahead;
  #timer = 0;
  /** @type {SessionRecord | null} The latest record, if `localStorage` is blocked or full. */
  #fallbackRecord = null;
  #closed = new AbortController();
  /** @type {SessionRecord | null} */
  #announced;
  /**
   * The id of a record that may not describe the cookies. The user may have logged in again since a
   * record from before this page was written. Other tabs can't update a record that is not stored.
   */
  #doubtfulId;

  /**
   * @param {{ahead?: boolean}} [options] With `ahead: false` only a refused request causes a
   *   refresh, so that an open tab does not keep an idle session alive.
   */
  constructor({ ahead = true } = {}) {
    super();
    if (!navigator.locks) throw new Error("Web Locks are needed, which takes HTTPS or localhost");
    this.#ahead = ahead;
    this.#announced = this.#readRecord();
    this.#doubtfulId = this.#announced?.id;
    const { signal } = this.#closed;
    const onStorage = (/** @type {StorageEvent} */ event) => {
      if (event.key === NAME) this.#announce(this.#readRecord());
    };
    addEventListener("storage", onStorage, { signal });
    // Without a live record, the user may have just logged in. Only a refresh tells when the access
    // token expires, so refresh at once.
    this.#schedule(this.#announced?.due ?? Date.now());
  }

  /** The area that a tab has entered since the last refresh, or null. */
  get area() {
    return this.#announced?.area ?? null;
  }

  /**
   * `fetch` with the cookies. If a newer access token may help, sends the request once more.
   * @param {RequestInfo | URL} resource
   * @param {RequestInit} [options]
   */
  async fetch(resource, options) {
    const request = new Request(resource, { credentials: "include", ...options });
    const seen = this.#readRecord()?.id;
    const response = await fetch(request.clone());
    const hasNewToken = await this.#recoverFrom(response, seen).catch(() => false);
    return hasNewToken ? fetch(request) : response;
  }

  /**
   * Resolves to whether the session is still live. Rejects if the refresh failed but may work
   * later, as after a network error or during a `deny` warrant.
   */
  refresh() {
    return this.#refreshSince(this.#readRecord()?.id);
  }

  /**
   * Moves the session into an area, in every tab, until the next refresh. If the area is not
   * allowed, rejects with a `SessionError` whose `code` is `invalid_target`.
   * @param {string} name
   */
  async enterArea(name) {
    await this.#withLock(async (record) => {
      // The authority refuses a move from an area into the same area, and counts that refusal
      // against the user. So stay in the area if that is certain, and otherwise start again from
      // the entry area.
      if (record?.area === name) {
        if (record.id !== this.#doubtfulId && Date.now() < (record.due ?? 0)) return;
      } else {
        try {
          return await this.#changeArea(name);
        } catch (error) {
          if (!isDeadToken(error)) throw error;
        }
      }
      await this.#refreshNow();
      await this.#changeArea(name);
    });
  }

  /**
   * Ends the session, in every tab.
   * @param {{everywhere?: boolean}} [options] Also on the user's other devices.
   */
  async logOut({ everywhere = false } = {}) {
    const route = everywhere ? "logout-all" : "logout";
    await this.#withLock(async () => {
      try {
        await post(route);
      } catch (error) {
        if (!isDeadToken(error)) throw error;
        // With a narrow `refresh_path`, the browser sends only the access cookie to this route. If
        // that cookie has expired, refresh it and try again.
        try {
          await this.#refreshNow();
        } catch (error) {
          // A session that has already ended counts as success, unless the sessions on other
          // devices had to end too.
          if (isDeadToken(error) && !everywhere) return;
          throw error;
        }
        await post(route);
      }
      await this.#publish({ due: null });
    });
  }

  /** Stops this object's timer and events. The session goes on. */
  close() {
    this.#closed.abort();
    clearTimeout(this.#timer);
  }

  /**
   * Resolves to whether the browser has a newer access token than the one that `response` refused.
   * @param {Response} response
   * @param {string | undefined} seen The record from the time when the request was sent.
   */
  async #recoverFrom(response, seen) {
    if (response.status === 401) return this.#refreshSince(seen);
    if (response.status !== 403) return false;
    const { error } = await readRefusal(response.clone());
    if (error !== "token_revoked" && error !== "area_required") return false;
    // Leaving an area revokes the access token, also for requests that are already on their way.
    return this.#withLock(async (record) => {
      if (!record?.unanswered) return record !== null && record.id !== seen && record.due !== null;
      await this.#refreshNow();
      return true;
    });
  }

  /**
   * Refreshes, unless some tab has got a new access token since the record `seen`.
   * @param {string | undefined} seen
   */
  #refreshSince(seen) {
    return this.#withLock(async (record) => {
      if (record && record.id !== seen && !record.unanswered) return record.due !== null;
      try {
        await this.#refreshNow();
        return true;
      } catch (error) {
        if (isDeadToken(error)) return false;
        throw error;
      }
    });
  }

  /** The caller holds the lock. Rejects unless there is a new access token. */
  async #refreshNow() {
    try {
      await this.#publish({ due: await nextRefresh(await post("refresh")) });
    } catch (error) {
      if (isDeadToken(error)) await this.#publish({ due: null });
      throw error;
    }
  }

  /**
   * The caller holds the lock.
   * @param {string} area
   */
  async #changeArea(area) {
    try {
      await this.#publish({ due: await nextRefresh(await post("area", { area })), area });
    } catch (error) {
      const isRefused = error instanceof SessionError && error.status < 500;
      if (!isRefused) await this.#publish({ due: Date.now(), unanswered: true });
      throw error;
    }
  }

  /**
   * Runs `work` while no other tab changes the cookies, and gives it the latest record.
   * @template T
   * @param {(record: SessionRecord | null) => Promise<T>} work
   * @returns {Promise<T>}
   */
  async #withLock(work) {
    return await navigator.locks.request(NAME, async () => {
      const record = await this.#latestRecord();
      this.#announce(record);
      return work(record);
    });
  }

  /**
   * A write to `localStorage` from another process can arrive later than the lock. So each new
   * record is also in the name of a marker lock for a short time, which every tab sees at once.
   */
  async #latestRecord() {
    const { held = [] } = await navigator.locks.query();
    /** @type {Map<string | undefined, SessionRecord>} */
    const successors = new Map();
    for (const { name } of held) {
      if (!name?.startsWith(MARKER)) continue;
      /** @type {Marker} */
      const marker = JSON.parse(name.slice(MARKER.length));
      successors.set(marker.replaced, marker.record);
    }
    let record = this.#readRecord();
    while (successors.has(record?.id)) record = successors.get(record?.id) ?? null;
    return record;
  }

  /** @param {SessionState} state */
  async #publish(state) {
    const record = { id: crypto.randomUUID(), ...state };
    /** @type {Marker} */
    const marker = { replaced: this.#announced?.id, record };
    try {
      localStorage.setItem(NAME, JSON.stringify(record));
      this.#fallbackRecord = null;
    } catch {
      // The lock still prevents concurrent refreshes, but each tab makes its own.
      this.#fallbackRecord = record;
      this.#doubtfulId = record.id;
    }
    await holdBriefly(MARKER + JSON.stringify(marker));
    this.#announce(record);
  }

  /** @returns {SessionRecord | null} */
  #readRecord() {
    try {
      return this.#fallbackRecord ?? JSON.parse(localStorage.getItem(NAME) ?? "null");
    } catch {
      return null;
    }
  }

  /** @param {SessionRecord | null} record */
  #announce(record) {
    const before = this.#announced;
    if (!record || record.id === before?.id) return;
    this.#announced = record;
    if (this.#closed.signal.aborted) return;
    this.#schedule(record.due);
    if (record.due === null) {
      this.dispatchEvent(new Event("ended"));
      return;
    }
    const isRefresh = record.area === undefined && !record.unanswered;
    if (isRefresh) this.dispatchEvent(new Event("refreshed"));
    if (record.area !== before?.area) this.dispatchEvent(new Event("areachange"));
  }

  /**
   * @param {number | null} due
   * @param {number} [failures] How many refreshes in a row have failed.
   */
  #schedule(due, failures = 0) {
    clearTimeout(this.#timer);
    if (due === null || !this.#ahead || this.#closed.signal.aborted) return;
    const seen = this.#announced?.id;
    const refresh = async () => {
      await this.#refreshSince(seen).catch(() => {});
      // A new record schedules the next refresh. Without a new record, this refresh has failed.
      if (this.#announced?.id === seen) this.#schedule(Date.now() + pause(failures), failures + 1);
    };
    this.#timer = setTimeout(refresh, Math.min(due - Date.now(), MAX_TIMER_MS));
  }
}

/**
 * The pause doubles with each failure, up to a limit. It is partly random, so that the users of a
 * broad warrant do not all return at the same moment.
 * @param {number} failures
 */
function pause(failures) {
  const longest = Math.min(2 * MIN_PAUSE_MS * 2 ** failures, MAX_PAUSE_MS);
  return longest * (0.5 + Math.random() / 2);
}

/**
 * Returns when to replace the access token that `response` delivered, by this browser's clock.
 * @param {Response} response
 */
async function nextRefresh(response) {
  // Use the authority's clock if its Date header is readable, because the user's clock may be
  // wrong.
  const now = Date.parse(response.headers.get("date") ?? "") || Date.now();
  const life = Date.parse((await response.json()).accessTokenExpiration) - now;
  if (Number.isNaN(life)) throw new Error("the answer does not say when the access token expires");
  return Date.now() + Math.max(life * REFRESH_AT, MIN_PAUSE_MS);
}

/**
 * Takes a lock that is released after a short time. Resolves as soon as the lock is held.
 * @param {string} name
 * @returns {Promise<void>}
 */
function holdBriefly(name) {
  return new Promise((held) => {
    navigator.locks.request(name, () => {
      held();
      return new Promise((release) => setTimeout(release, MARKER_MS));
    });
  });
}

/**
 * Rejects with a `SessionError` if the request is refused.
 * @param {string} route
 * @param {object} [body]
 */
async function post(route, body) {
  // With `keepalive`, the new cookies arrive even if this tab closes. The old token is already
  // spent by then.
  const response = await fetch(new URL(route, ROUTES), {
    method: "POST",
    credentials: "include",
    keepalive: true,
    signal: AbortSignal.timeout(TIMEOUT_MS),
    ...(body && { headers: { "content-type": "application/json" }, body: JSON.stringify(body) }),
  });
  if (!response.ok) throw new SessionError(response.status, await readRefusal(response));
  return response;
}

/**
 * A refusal from anything but Bailiff may have any body, or none.
 * @param {Response} response
 * @returns {Promise<{error?: string, message?: string}>}
 */
async function readRefusal(response) {
  if (!response.headers.get("content-type")?.startsWith("application/json")) return {};
  return (await response.json().catch(() => null)) ?? {};
}

/** @param {unknown} error */
const isDeadToken = (error) =>
  error instanceof SessionError &&
  error.status === 401 &&
  DEAD_TOKEN_CODES.includes(error.code ?? "");
