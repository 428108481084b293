import { describeLogins } from '../client/logins.ts';
import { condaTool } from '../support/tools.ts';

describeLogins({ everyWay: true });
describeLogins({ everyWay: true, findGit: () => condaTool('git', 'git=2.56') });
