// Calls the authority's public API. The operator's token is kept only in this module's memory.

const BASE = new URL("../v1/", import.meta.url);
/** This timeout is longer than any `wait` that the console asks for. */
const TIMEOUT_MS = 30_000;

let token = "";
let ownTenant = "";

/** Fires `ended` when the token has stopped working. */
export const signedIn = new EventTarget();

export class ApiError extends Error {
  /**
   * @param {number} status 0 if there was no answer.
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * @param {string} secret
 * @param {string} tenant For someone whose policies reach one tenant only.
 * @returns {Promise<Self>}
 */
export async function signIn(secret, tenant) {
  if (!/^[!-~]+$/.test(secret)) throw new ApiError(400, "That is not a token.");
  const { data } = await (await request("GET", "auth/token/lookup-self", { secret })).json();
  token = secret;
  ownTenant = tenant;
  return {
    display_name: data.display_name,
    policies: data.policies,
    expire_time: data.expire_time,
  };
}

export function signOut() {
  token = "";
  ownTenant = "";
}

export const tenant = () => ownTenant;

/**
 * Puts the path under `tenants/NAME/` if a tenant is given.
 * @param {string} path
 * @param {string | null} [name]
 */
export const scoped = (path, name = ownTenant) =>
  name ? `tenants/${segment(name)}/${path}` : path;

/**
 * Encodes one path segment. "." and ".." are refused, because the browser would resolve them to
 * another route.
 * @param {string} text
 */
export function segment(text) {
  if (/^\.{0,2}$/.test(text)) throw new ApiError(400, `"${text}" can't be used as a name.`);
  return encodeURIComponent(text);
}

/**
 * @param {string} path
 * @param {Record<string, string>} [query]
 */
export const get = (path, query = {}) => call("GET", `${path}?${new URLSearchParams(query)}`);

/**
 * @param {string} method
 * @param {string} path
 * @param {object | string} [body] Text is taken to be JSON already.
 * @returns {Promise<any>}
 */
export async function call(method, path, body) {
  const text = await (await open(method, path, { body })).text();
  return text ? parse(text) : null;
}

/**
 * Parses JSON, but keeps a number as text unless it is a safe integer. Warrants compare numbers as
 * text, so no digit may be lost.
 * @param {string} text
 */
export function parse(text) {
  /** @type {(key: string, value: unknown, context?: {source?: string}) => unknown} */
  const exact = (_, value, context) => {
    if (typeof value !== "number" || Number.isSafeInteger(value)) return value;
    return context?.source ?? value;
  };
  return JSON.parse(text, exact);
}

/**
 * @param {string} method
 * @param {string} path
 * @param {{body?: object | string, signal?: AbortSignal}} options
 */
export async function open(method, path, options) {
  const secret = token;
  try {
    return await request(method, path, { ...options, secret });
  } catch (error) {
    // An expired token and a missing permission both get a 403. A lookup of the token tells the two
    // apart.
    if (isForbidden(error) && secret) {
      const dead = await request("GET", "auth/token/lookup-self", { secret }).then(
        () => false,
        isForbidden,
      );
      if (dead && secret === token) signedIn.dispatchEvent(new Event("ended"));
    }
    throw error;
  }
}

/** @param {unknown} error */
export const isForbidden = (error) => error instanceof ApiError && error.status === 403;

/** @param {unknown} error */
export const isNotFound = (error) => error instanceof ApiError && error.status === 404;

/**
 * @param {string} method
 * @param {string} path
 * @param {{secret: string, body?: object | string, signal?: AbortSignal}} options
 */
async function request(method, path, { secret, body, signal }) {
  const response = await fetch(new URL(path, BASE), {
    method,
    headers: {
      "content-type": "application/json",
      ...(secret && { authorization: `Bearer ${secret}` }),
    },
    body: typeof body === "object" ? JSON.stringify(body) : body,
    credentials: "same-origin",
    redirect: "error",
    signal: signal ?? AbortSignal.timeout(TIMEOUT_MS),
  }).catch(() => {
    const doubt = method === "GET" ? "" : " A change may or may not have been made.";
    throw new ApiError(0, `The authority did not answer.${doubt}`);
  });
  if (response.ok) return response;
  const reason = (await response.json().catch(() => null))?.errors?.[0];
  if (reason === "permission denied") {
    const route = path.split("?")[0];
    throw new ApiError(response.status, `Your policies don't allow this on ${route}.`);
  }
  throw new ApiError(response.status, reason || `The authority answered ${response.status}.`);
}
