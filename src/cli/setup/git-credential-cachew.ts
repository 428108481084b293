// The program that `cachew git setup` names as `credential.helper`. It runs twice for each private fetch, so it is small.
import { text } from 'node:stream/consumers';
import { messageOf } from '../../base/errors.ts';
import { answerCredentialRequest } from '../git/setup/credential-helper.ts';
import { formatCredential, parseCredential } from '../git/transport/credentials.ts';

async function main(): Promise<void> {
  const request = parseCredential(await text(process.stdin));
  process.stdout.write(formatCredential(await answerCredentialRequest(process.argv[2] ?? '', request)));
}

main().catch((error) => {
  process.stderr.write(`cachew: ${messageOf(error)}\n`);
  process.exitCode = 1;
});
