/** Real Redis servers on loopback: single, with TLS, behind a Sentinel, or as a cluster. */
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { freePort, launch } from './process.ts';
import { eventually, scratch } from './scratch.ts';
import { debianTool } from './tools.ts';

export function selfSigned(directory: string, name = 'IP:127.0.0.1') {
  const [cert, key] = [join(directory, 'cert.pem'), join(directory, 'key.pem')];
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test'.split(' ');
  const names = ['-addext', `subjectAltName=${name}`];
  execFileSync('openssl', [...request, ...names, '-out', cert, '-keyout', key], { stdio: 'ignore' });
  return { cert, key };
}

type Certificate = ReturnType<typeof selfSigned>;

export interface RedisOptions {
  password?: string;
  tls?: boolean | Certificate;
  /** More lines for its config file. */
  lines?: string[];
  sentinel?: boolean;
}

export async function startRedis({ password, tls, lines = [], sentinel }: RedisOptions = {}) {
  const program = await debianTool('redis-server', 'redis-server');
  const directory = scratch('redis');
  const port = await freePort();
  const certificate = tls === true ? selfSigned(directory) : tls || undefined;
  const settings = ['bind 127.0.0.1', ...(sentinel ? [] : ['save ""']), ...lines];
  if (password) settings.push(`requirepass "${password}"`, ...(sentinel ? [] : [`masterauth "${password}"`]));
  if (certificate) {
    settings.push('port 0', `tls-port ${port}`, 'tls-auth-clients no', 'tls-replication yes', 'tls-cluster yes');
    settings.push(`tls-cert-file ${certificate.cert}`, `tls-key-file ${certificate.key}`);
    settings.push(`tls-ca-cert-file ${certificate.cert}`);
  } else {
    settings.push(`port ${port}`);
  }
  writeFileSync(join(directory, 'redis.conf'), `${settings.join('\n')}\n`);

  let server: ReturnType<typeof launch>;
  const redis = {
    port,
    certificate,
    url: `${certificate ? 'rediss' : 'redis'}://${password ? `:${encodeURIComponent(password)}@` : ''}127.0.0.1:${port}`,
    /** The test's own connection. */
    client: undefined as unknown as Redis,
    /** A `cache redis` block. Its timeout is long, so that a busy machine is not taken for a slow Redis. */
    hcl(more = '', url = redis.url): string {
      const ca = certificate ? `ca-file = "${certificate.cert}"` : '';
      return `cache redis {\nurl = "${url}"\n${/timeout/.test(more) ? '' : 'timeout = "3s"'}\n${ca}\n${more}\n}\n`;
    },
    /** After `stop`, it comes back on the same port, empty. */
    async start() {
      server = launch(program, [join(directory, 'redis.conf'), ...(sentinel ? ['--sentinel'] : [])], {
        cwd: directory,
      });
      const secure = certificate && {
        tls: { ca: readFileSync(certificate.cert), checkServerIdentity: () => undefined },
      };
      redis.client = new Redis({ host: '127.0.0.1', port, password, protocol: 2, retryStrategy: () => 20, ...secure });
      redis.client.on('error', () => {});
      await eventually(() => redis.client.ping()).catch(() => {
        throw new Error(`redis-server did not start:\n${server.stdout}`);
      });
    },
    async stop() {
      redis.client.disconnect();
      await server.stop();
    },
    freeze: () => server.child.kill('SIGSTOP'),
    thaw: () => server.child.kill('SIGCONT'),
    /** The keys whose value holds these bytes. */
    async keysHolding(bytes: Buffer): Promise<string[]> {
      const holding = [];
      for (const key of await redis.client.keys('*')) {
        if ((await redis.client.type(key)) !== 'string') continue;
        if ((await redis.client.getBuffer(key))?.includes(bytes)) holding.push(key);
      }
      return holding;
    },
    /** The commands that reach the server during `work`, apart from heartbeats and their look at the purge log. */
    async commandsDuring(work: () => Promise<unknown>): Promise<string[]> {
      const monitor = await redis.client.monitor();
      const commands: string[] = [];
      let ended = false;
      monitor.on('monitor', (_time, args: string[], source: string) => {
        ended ||= args[0] === 'echo';
        const routine = args[0] === 'xrange' || args.some((arg) => arg.startsWith('{"kind":"beat"'));
        if (!ended && !routine && source !== 'lua') commands.push(`${args[0]} ${args[args[0] === 'eval' ? 3 : 1]}`);
      });
      try {
        await work();
        await redis.client.echo('end');
        await eventually(() => ended);
        return commands;
      } finally {
        monitor.disconnect();
      }
    },
  };
  await redis.start();
  return redis;
}

/** A master, its replica and one Sentinel. */
export async function startSentinel({ password, tls }: RedisOptions = {}) {
  const master = await startRedis({ password, tls, lines: ['repl-diskless-sync-delay 0'] });
  const common = { password, tls: master.certificate };
  const replica = await startRedis({ ...common, lines: [`replicaof 127.0.0.1 ${master.port}`] });
  await eventually(async () => (await replica.client.info('replication')).includes('master_link_status:up'));
  const lines = [`sentinel monitor main 127.0.0.1 ${master.port} 1`, 'sentinel down-after-milliseconds main 1000'];
  lines.push('sentinel failover-timeout main 3000', ...(password ? [`sentinel auth-pass main "${password}"`] : []));
  const sentinel = await startRedis({ ...common, lines, sentinel: true });
  await eventually(async () =>
    String(await sentinel.client.call('sentinel', 'replicas', 'main')).includes('status,ok'),
  );
  return {
    master,
    sentinel,
    replica,
    hcl: (more = '') =>
      sentinel.hcl(`sentinel-master = "main"\n${password ? `sentinel-password = "${password}"` : ''}\n${more}`),
    stop: () => Promise.all([sentinel, replica, master].map((server) => server.stop())),
  };
}

/** Three masters. */
export async function startCluster({ password, tls }: RedisOptions = {}) {
  const nodes: Awaited<ReturnType<typeof startRedis>>[] = [];
  for (let index = 0; index < 3; index++) {
    const busPort = await freePort();
    const lines = ['cluster-enabled yes', `cluster-port ${busPort}`, 'cluster-announce-ip 127.0.0.1'];
    const node = await startRedis({ password, tls: nodes[0]?.certificate ?? tls, lines });
    await node.client.call('cluster', 'addslotsrange', index * 5462, Math.min(16383, index * 5462 + 5461));
    await node.client.call('cluster', 'set-config-epoch', index + 1);
    for (const earlier of nodes) await earlier.client.call('cluster', 'meet', '127.0.0.1', node.port, busPort);
    nodes.push(node);
  }
  for (const { client } of nodes) {
    await eventually(async () => String(await client.call('cluster', 'info')).includes('cluster_state:ok'));
  }
  return {
    nodes,
    hcl: (more = '') => nodes[0].hcl(`cluster = true\nnodes = ["127.0.0.1:${nodes[1].port}"]\n${more}`),
    stop: () => Promise.all(nodes.map((node) => node.stop())),
  };
}
