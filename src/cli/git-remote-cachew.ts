#!/usr/bin/env node
import { messageOf } from '../base/errors.ts';
import { runRemoteHelper } from './git/helper/helper.ts';
import { tell } from './git/helper/output.ts';

const [remote, url] = process.argv.slice(2);
try {
  if (remote === undefined || url === undefined) {
    throw new Error('git runs this program for cachew::URL; turn it on with "cachew git setup --helper"');
  }
  process.exit(await runRemoteHelper(remote, url));
} catch (error) {
  tell(messageOf(error));
  process.exit(128);
}
