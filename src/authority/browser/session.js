// Keeps a cookie session alive in a browser. The tokens stay in their HttpOnly cookies.
//
//   import { Session } from "/authn/session.js";
//   const session = new Session();
//   session.addEventListener("ended", () => location.assign("/login"));
//   const response = await session.fetch("/orders");
//
// A refresh token works once, and a second use ends the session. So these rules must hold:
// - Only one tab refreshes at a time. Every refresh and logout runs under one Web Lock.
// - After a refresh, the tab writes a record to `localStorage`. A tab that was waiting for the lock
//   sees the new record, and does not refresh again.
// - The record holds an id and a time, and never a token.
// - A refresh that gets a 401 ends the session. A network error or a 5xx does not.

const ROUTES = new URL(".", import.meta.url);
/** The name of the lock, and of the record in `localStorage`. */
const NAME = `bailiff-session ${ROUTES}`;
/** How much of an access token's life passes before it is refreshed. */
const REFRESH_AT = 0.75;
const RETRY_MS = 5000;
const TIMEOUT_MS = 20_000;
const MAX_TIMER_MS = 2 ** 31 - 1;

/**
 * @typedef {object} RefreshRecord
 * @property {string} id Each refresh gets a new id.
 * @property {number | null} due The time of the next refresh by this browser's clock, or null
 *   after the session has ended.
 */

/** Fires `refreshed` after a refresh in any tab, and `ended` when the user has to log in again. */
export class Session extends EventTarget {
  #ahead;
  #timer = 0;
  /** @type {RefreshRecord | null} This copy is used where `localStorage` is blocked. */
  #fallbackRecord = null;
  #closed = new AbortController();
  #announcedId;

  /**
   * @param {{ahead?: boolean}} [options] With `ahead: false` only a refused request causes a
   *   refresh, so that an open tab does not keep an idle session alive.
   */
  constructor({ ahead = true } = {}) {
    super();
    if (!navigator.locks) throw new Error("Web Locks are needed, which takes HTTPS or localhost");
    this.#ahead = ahead;
    this.#announcedId = this.#readRecord()?.id;
    const { signal } = this.#closed;
    const onStorage = (/** @type {StorageEvent} */ event) => {
      if (event.key === NAME) this.#applyRecord();
    };
    addEventListener("storage", onStorage, { signal });
    // Without a live record, the user may have just logged in. Only a refresh tells when the access
    // token expires, so refresh at once.
    this.#schedule(this.#readRecord()?.due ?? Date.now());
  }

  /**
   * `fetch` with the cookies. After a 401 it refreshes, and sends the request once more.
   * @param {RequestInfo | URL} resource
   * @param {RequestInit} [options]
   */
  async fetch(resource, options) {
    const request = new Request(resource, { credentials: "include", ...options });
    const seen = this.#readRecord()?.id;
    const response = await fetch(request.clone());
    if (response.status !== 401) return response;
    const refreshed = await this.#refreshSince(seen).catch(() => false);
    return refreshed ? fetch(request) : response;
  }

  /** Resolves to whether the session is still live. Rejects on a network or server error. */
  refresh() {
    return this.#refreshSince(this.#readRecord()?.id);
  }

  /**
   * Ends the session, in every tab.
   * @param {{everywhere?: boolean}} [options] Also on the user's other devices.
   */
  async logOut({ everywhere = false } = {}) {
    await navigator.locks.request(NAME, async () => {
      const route = everywhere ? "logout-all" : "logout";
      let response = await post(route);
      // With a narrow `refresh_path`, the browser sends only the access cookie to this route. If
      // that cookie has expired, refresh it and try again.
      if (response.status === 401) {
        const refreshed = await post("refresh");
        response = refreshed.ok ? await post(route) : refreshed;
      }
      // A 401 means that this session has already ended. That counts as success, unless the
      // sessions on other devices had to end too.
      if (!response.ok && (everywhere || response.status !== 401)) throw failure(response);
      await this.#publishRecord(null);
    });
  }

  /** Stops this object's timer and events. The session goes on. */
  close() {
    this.#closed.abort();
    clearTimeout(this.#timer);
  }

  /**
   * Refreshes, unless some tab has done so since the record `seen`.
   * @param {string | undefined} seen
   * @returns {Promise<boolean>}
   */
  async #refreshSince(seen) {
    return await navigator.locks.request(NAME, async () => {
      const record = this.#readRecord();
      if (record && record.id !== seen) return record.due !== null;
      // A write to `localStorage` from another process can arrive later than the lock. So each
      // refresh also holds a marker lock for a short time, which every tab sees at once.
      const { held = [] } = await navigator.locks.query();
      const marker = `${NAME} live `;
      const refreshedElsewhere = held.some(
        ({ name }) => name?.startsWith(marker) && name !== `${marker}${seen}`,
      );
      if (refreshedElsewhere) return true;
      const response = await post("refresh");
      if (response.status === 401) return this.#publishRecord(null);
      if (!response.ok) throw failure(response);
      // Use the authority's clock if its Date header is readable, because the user's clock may be
      // wrong.
      const now = Date.parse(response.headers.get("date") ?? "") || Date.now();
      const life = Date.parse((await response.json()).accessTokenExpiration) - now;
      return this.#publishRecord(Date.now() + Math.max(life * REFRESH_AT, 1000));
    });
  }

  /** @param {number | null} due */
  async #publishRecord(due) {
    this.#fallbackRecord = { id: crypto.randomUUID(), due };
    try {
      localStorage.setItem(NAME, JSON.stringify(this.#fallbackRecord));
    } catch {
      // Storage is blocked. The lock still prevents concurrent refreshes, but each tab makes its
      // own.
    }
    if (due !== null) await holdBriefly(`${NAME} live ${this.#fallbackRecord.id}`);
    this.#applyRecord();
    return due !== null;
  }

  /** @returns {RefreshRecord | null} */
  #readRecord() {
    try {
      return JSON.parse(localStorage.getItem(NAME) ?? "null") ?? this.#fallbackRecord;
    } catch {
      return this.#fallbackRecord;
    }
  }

  #applyRecord() {
    const record = this.#readRecord();
    if (!record || record.id === this.#announcedId || this.#closed.signal.aborted) return;
    this.#announcedId = record.id;
    this.#schedule(record.due);
    this.dispatchEvent(new Event(record.due === null ? "ended" : "refreshed"));
  }

  /** @param {number | null} due */
  #schedule(due) {
    clearTimeout(this.#timer);
    if (due === null || !this.#ahead || this.#closed.signal.aborted) return;
    const seen = this.#readRecord()?.id;
    const refresh = async () => {
      await this.#refreshSince(seen).catch(() => {});
      // A new record schedules the next refresh. If there is no new record, the authority or the
      // storage has failed, so try again soon.
      if (this.#readRecord()?.id === seen) this.#schedule(Date.now() + RETRY_MS);
    };
    this.#timer = setTimeout(refresh, Math.min(due - Date.now(), MAX_TIMER_MS));
  }
}

/**
 * Takes a lock that is released after half a second. Resolves as soon as the lock is held.
 * @param {string} name
 * @returns {Promise<void>}
 */
function holdBriefly(name) {
  return new Promise((held) => {
    navigator.locks.request(name, () => {
      held();
      return new Promise((release) => setTimeout(release, 500));
    });
  });
}

/** @param {string} route */
function post(route) {
  // With `keepalive`, the new cookies arrive even if this tab closes. The old refresh token is
  // already spent by then.
  return fetch(new URL(route, ROUTES), {
    method: "POST",
    credentials: "include",
    keepalive: true,
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
}

/** @param {Response} response */
const failure = (response) => new Error(`the authority answered ${response.status}`);
