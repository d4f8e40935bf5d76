import { expect, test } from 'vitest';
import { parseDuration } from '../../../src/common/text.ts';
import { parseDaemonFile } from '../../../src/config/daemon-file.ts';

test('a duration is seconds, or has units', () => {
  expect(['90', '+90', '90s', '15m', '15 min', '1H30M', '1h 30m', '2d'].map(parseDuration)).toEqual([
    90, 90, 90, 900, 900, 5400, 5400, 172_800,
  ]);
  for (const text of ['', 'm', '1.5h', '-5', '15ms', '1h30', '1 2', '15 months']) expect(parseDuration(text)).toBeNaN();
});

test('daemon.ini takes one within the bounds of its key', () => {
  const { settings, problems } = parseDaemonFile(Buffer.from('idle-seconds = 15m\nhook-timeout = 5m'));
  expect([settings, problems]).toMatchObject([{ 'idle-seconds': 900 }, [{ line: 2 }]]);
});
