#!/usr/bin/env node
import { messageOf } from '../base/errors.ts';
import { runRemoteHelper } from './git/helper/helper.ts';
import { tell } from './git/helper/output.ts';

async function main([remote, url]: readonly string[]): Promise<number> {
  if (remote === undefined || url === undefined) {
    throw new Error('git runs this program for cachew::URL; turn it on with "cachew git setup --helper"');
  }
  return runRemoteHelper(remote, url);
}

main(process.argv.slice(2)).then(process.exit, (error) => {
  tell(messageOf(error));
  process.exit(128);
});
