// Declares the parts of the API's responses that the console reads. Only the type checker uses this
// file.

type Child = Node | string | number | false | null | undefined | Child[];
type Action = "revoke" | "deny" | "log";
type Tone = "good" | "warn" | "bad" | "plain";
type Match = Record<string, any>;

interface Warrant {
  id: string;
  action: Action;
  match: Match;
  source: "api" | "file";
  reason?: string | null;
  expires?: string | number | null;
  tenant?: string | null;
  issued_by?: string;
  issued_at?: string;
  file?: string;
  /** Only a lock has this member. */
  user?: User;
}

type User = ({ subject: string } | { email: string }) & { issuer?: string };
interface UserReply {
  warrant: string;
  sessions: number;
  tokens: number;
  leases: number;
  warnings?: string[];
  gates: Propagation;
}

interface Propagation {
  confirmed: number;
  missing: string[];
  silent?: string[];
}
interface Count {
  caught: number;
  possible: number;
}
interface Preview {
  sessions: Count;
  tokens: Count;
  tenants: string[];
  warnings: string[];
  at: string;
}
interface Traffic {
  from: string;
  step: number;
  allowed: number[];
  refused: number[];
  reasons: Record<string, number>;
}
interface Gate {
  name: string;
  behind: number;
  seen_at: string;
  connected: boolean;
  problem: string | null;
}
interface SigningKey {
  kid: string;
  alg: string;
  until?: string | null;
}
interface Keys {
  primary: SigningKey;
  next: SigningKey;
  secondary: SigningKey | null;
  rotated_at: string;
  next_rotation: string | null;
}
interface Self {
  display_name: string;
  policies: string[];
  expire_time: string | null;
}
interface Check {
  name: string;
  passed: boolean;
  detail: string;
  notes: { name: string; text: string }[];
}
interface Explanation {
  refusal: { status: number; error: string; detail: string } | null;
  checks: Check[];
}
interface SecurityEvent {
  time: string;
  event: string;
  actor?: { subject: string };
  definition?: Pick<Warrant, "match" | "reason">;
  [detail: string]: unknown;
}
interface LeasePage {
  leases: Lease[];
  next: string | null;
  total: number | null;
}
interface Areas {
  mode: "exclusive" | "additive";
  entry: string | null;
  areas: Area[];
  warnings: string[];
}

interface Lease {
  id: string;
  kind: "session" | "token" | "secret";
  subject: string | null;
  issued_at: string;
  expires_at: string | null;
  renewable: boolean;
  tenant?: string | null;
  profile?: string;
  area?: string | null;
  accessor?: string;
  policies?: string[];
  children?: number;
}

interface Area {
  name: string;
  to: string[];
  ttl: number | null;
  scopes: string[] | null;
  claims: Record<string, string[]>;
  amr: string[];
  auth_within: number | null;
  paths: string[];
}
