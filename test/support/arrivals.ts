import { request } from './http.ts';
import { eventually } from './scratch.ts';

async function allowedSoFar({ replicas }) {
  const pages = await Promise.all(replicas.map(({ streamUrl }) => request(streamUrl, '/metrics')));
  const counts = pages.map(({ text }) => /^cachew_policy_decisions_total\{decision="allow"\} (\d+)/m.exec(text)?.[1]);
  return counts.reduce((sum, count) => sum + Number(count ?? 0), 0);
}

/** Gives a function that waits until that many requests have been let in from now, so that an origin can hold its answer for them. */
export async function watchArrivals(stack) {
  const before = await allowedSoFar(stack);
  return (count) => eventually(async () => (await allowedSoFar(stack)) - before >= count, `${count} requests`);
}
