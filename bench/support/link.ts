import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

/** What one connection may have on its way, as a TCP window would limit it. */
const WINDOW_BYTES = 4_000_000;

/**
 * A long-distance link, for origins that are really on loopback. Every byte takes half of `roundTripMs` each way, a new
 * connection takes one round trip more, and all that the origins send shares one bandwidth.
 */
export function createLink({ roundTripMs, bytesPerSecond }) {
  let freeAt = 0;

  function carry(from, to, departure) {
    let arrived = Promise.resolve();
    let carried = 0;
    const deliver = (leavesAt, action) => {
      const due = leavesAt + roundTripMs / 2;
      arrived = arrived.then(() => due > performance.now() && sleep(due - performance.now())).then(action);
    };
    from.on('data', (chunk) => {
      carried += chunk.length;
      if (carried > WINDOW_BYTES) from.pause();
      deliver(departure(chunk.length), () =>
        to.write(chunk, () => {
          carried -= chunk.length;
          if (carried <= WINDOW_BYTES) from.resume();
        }),
      );
    });
    from.on('end', () => deliver(departure(0), () => to.end()));
    from.on('error', () => to.destroy());
  }

  const servers = [];
  const link = {
    /** All that the origins have sent. */
    bytes: 0,
    /** Gives a URL that reaches the plain HTTP server at `url` over the link. */
    async to(url) {
      const options = { allowHalfOpen: true, noDelay: true };
      const server = createServer(options, (near) => {
        const far = connect({ ...options, host: '127.0.0.1', port: Number(new URL(url).port) });
        const connectedAt = performance.now() + roundTripMs;
        carry(near, far, () => Math.max(performance.now(), connectedAt));
        carry(far, near, (length) => {
          link.bytes += length;
          freeAt = Math.max(freeAt, performance.now()) + (1000 * length) / bytesPerSecond;
          return freeAt;
        });
      });
      servers.push(server);
      await once(server.listen(0, '127.0.0.1'), 'listening');
      return `http://127.0.0.1:${server.address().port}`;
    },
    close() {
      for (const server of servers) server.close();
    },
  };
  return link;
}
