import type { HeaderMap } from '../base/http.ts';

/** What the hook knows of a request when it asks the policy. */
export interface PolicyRequest {
  readonly method: string;
  /** The request's authority, as the client spelt it. */
  readonly host: string;
  /** The path's decoded segments, with no empty first one. */
  readonly segments: readonly string[];
  /** The raw query, without its `?`. */
  readonly query: string;
  readonly headers: HeaderMap;
  /** Envoy's `source.address`: `ip:port`, with port 0 when Envoy took it from `X-Forwarded-For`. */
  readonly sourceAddress: string;
  /** Envoy's `request.protocol`, such as `HTTP/1.1`. */
  readonly httpVersion: string | undefined;
  /** Envoy's `connection.uri_san_peer_certificate`. */
  readonly peerIdentity: string | undefined;
  /** Sent to an origin's own host, on an Envoy route that leads there. */
  readonly inPlace: boolean;
  /** The request carries `admin-token`, on a path where that counts. */
  readonly admin: boolean;
  readonly protocol: string;
  readonly origin: string | undefined;
  /** `host/path` in lower case, without `.git`. */
  readonly repository: string | undefined;
  readonly action: 'read' | 'write';
}

export interface PolicyDecision {
  readonly allowed: boolean;
  /** The policy also answers for this caller while the origin cannot. */
  readonly allowedInOutage?: boolean;
  /** For the log and the usage figures. */
  readonly team?: string;
  /** The client's address as the policy saw it. */
  readonly clientIp: string;
  /** Why the policy could not decide, which denies. It holds no credential. */
  readonly error?: string;
}

export interface Policy {
  /** Never throws. It returns a promise only when the policy has to wait for `http.send`. */
  decide(question: PolicyRequest): PolicyDecision | Promise<PolicyDecision>;
  /** It stops watching its files at once, and `http.send` after `graceMs`. */
  close(graceMs?: number): Promise<void>;
}
