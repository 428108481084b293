import assert from 'node:assert/strict';
import { createHmac, randomBytes } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { deferred } from '../../src/base/async.ts';
import { ignoreMissing } from '../../src/base/errors.ts';
import { request } from '../support/http.ts';
import { eventually } from '../support/scratch.ts';

/** Linux takes any address in 127/8 for its own, and the default policy trusts only the first. */
export const REMOTE = { localAddress: '127.0.0.2' };

/** `sum(name, labels)` adds up the samples that have those labels. */
export async function scrape(replica) {
  const { status, text } = await request(replica.streamUrl, '/metrics');
  assert.equal(status, 200);
  const samples = [...text.matchAll(/^(\w+)(?:\{(.*)\})? (\S+)$/gm)].map(([, name, labels = '', value]) => ({
    name,
    labels: Object.fromEntries([...labels.matchAll(/(\w+)="([^"]*)"/g)].map(([, key, text]) => [key, text])),
    value: Number(value),
  }));
  const sum = (name, labels = {}) =>
    samples
      .filter((sample) => sample.name === name)
      .filter((sample) => Object.entries(labels).every(([key, value]) => sample.labels[key] === value))
      .reduce((total, { value }) => total + value, 0);
  return { text, samples, sum };
}

export async function statusOf(stack, headers = {}) {
  const { status, text } = await stack.request('/admin/status', { headers });
  assert.equal(status, 200, text);
  return JSON.parse(text);
}

/** The report for a query such as `{ repository }`, once `isReady` holds: a request is counted just after it is answered. */
export function statusWhen(stack, query, isReady = (_report) => true) {
  return eventually(async () => {
    const report = JSON.parse((await stack.request(`/admin/status?${new URLSearchParams(query)}`)).text);
    return isReady(report) && report;
  }, String(isReady));
}

/** Like `scrape(…).sum`, over every replica. */
export async function fleetMetric(stack, name, labels = {}) {
  const scrapes = await Promise.all(stack.replicas.map(scrape));
  return scrapes.reduce((total, { sum }) => total + sum(name, labels), 0);
}

export function purgeRequest(url, headers = {}) {
  return { method: 'POST', headers: { 'content-type': 'application/json', ...headers }, body: JSON.stringify({ url }) };
}

export function githubDelivery(secret, event, payload, headers = {}) {
  const body = typeof payload === 'string' ? payload : JSON.stringify(payload);
  const signature = `sha256=${createHmac('sha256', secret).update(body).digest('hex')}`;
  const own = { 'content-type': 'application/json', 'x-github-event': event, 'x-hub-signature-256': signature };
  return { method: 'POST', body, headers: { ...own, ...headers } };
}

/** Random bytes do not compress, so `needle` appears as it is in any pack or loose object that holds the file. */
export function secretFile(sizeBytes) {
  const content = randomBytes(sizeBytes);
  return { content, needle: content.subarray(100, 124) };
}

export function filesHolding(directory, needle) {
  const holds = (file) => {
    try {
      return readFileSync(file).includes(needle);
    } catch (error) {
      return ignoreMissing(error);
    }
  };
  return readdirSync(directory, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name))
    .filter(holds);
}

/** Makes the origin stop every answer after `bytes`, until the result is called. */
export function stallAfter(origin, bytes) {
  const released = deferred();
  origin.transform = async function* (chunks) {
    let sent = 0;
    for await (const chunk of chunks) {
      if (sent > bytes) await released.promise;
      sent += chunk.length;
      yield chunk;
    }
  };
  return () => {
    origin.transform = undefined;
    released.resolve();
  };
}
