/**
 * While the service is down, Envoy's routes are the only guard. These matchers keep them from letting through what the
 * hook would refuse. While it is up, a request that they keep off an origin's route is relayed by the service.
 */
import { CONNECTION_LOGIN_PATTERN, CONNECTION_SCHEMES } from '../listener/connection-login.ts';

/** Envoy refuses a pattern that compiles to more than 100 steps, which is why these are several and short. */
const MAX_COUNTED_BYTES = 64;

function matching(name: string, regex: string): object {
  return { name, string_match: { safe_regex: { regex } } };
}

function notMatching(name: string, regex: string): object {
  return { ...matching(name, regex), invert_match: true, treat_missing_header_as_empty: true };
}

export const CONNECTION_LOGIN_MATCHER: object = matching('authorization', `(?i)\\C*${CONNECTION_LOGIN_PATTERN}\\C*`);

/** No `..`, in any spelling. One would lead out of the path in the origin's `url`. */
export const NO_DOT_SEGMENT: readonly object[] = [
  notMatching(':path', String.raw`(?i)[^?]*([/\\]|%2f|%5c)(\.|%2e){2}(([/\\;?]|%2f|%5c|%3b)\C*)?`),
  // Bytes that are not UTF-8 would hide the rest of the path from that pattern.
  matching(':path', String.raw`[^?]*(\?\C*)?`),
];

/** Servers disagree on what these mean, so a path that ends like git's might name something else. */
const NO_ODD_PATH = notMatching(':path', String.raw`(?i)\C*(//|[;\\]|%(2f|5c|3b|0[0ad]))\C*`);

const GIT_READS = [
  ['GET|HEAD', String.raw`info/refs(\?service=git-upload-pack)?`],
  ['POST', 'git-upload-(pack|archive)|info/lfs/objects/batch'],
  ['GET|HEAD', String.raw`HEAD|objects/((info|pack)/[\w.-]+|[0-9a-f]{2}/[0-9a-f]+)`],
] as const;

/** Client commands send `admin-token` with git's requests too. It is known by its length, to keep it out of the file. */
function noAdminToken(adminToken: string): object {
  const bytes = Buffer.byteLength(adminToken);
  const count = bytes > MAX_COUNTED_BYTES ? `${MAX_COUNTED_BYTES + 1},` : bytes;
  return notMatching('authorization', `(?i)bearer +\\C{${count}}`);
}

/** The header matchers of each kind of git read. */
export function gitReadMatchers(adminToken: string | undefined): object[][] {
  return GIT_READS.map(([methods, endpoint]) => [
    matching(':method', methods),
    matching(':path', `[^?]*/(${endpoint})`),
    ...NO_DOT_SEGMENT,
    NO_ODD_PATH,
    ...(adminToken === undefined ? [] : [noAdminToken(adminToken)]),
  ]);
}

/** Lua that hides the logins that would be refused, where the origin also offers Basic, so that git sends its token. */
export const PREFER_BASIC_SCRIPT: string = `function envoy_on_response(handle)
  local headers = handle:headers()
  local offered = "," .. (headers:get("www-authenticate") or ""):lower()
  if not offered:find(",%s*basic") then return end
  for _, scheme in ipairs({${CONNECTION_SCHEMES.map((scheme) => `"${scheme}"`).join(', ')}}) do
    if offered:find(",%s*" .. scheme) then return headers:replace("www-authenticate", 'Basic realm="origin"') end
  end
end
`;
