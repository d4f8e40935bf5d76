import { expect, test } from 'vitest';
import { savedFromRecord, tunnelFromRecord } from '../../../../src/tunnel/state/records.ts';

test.for([
  ['starting', false, false, 'connecting'],
  ['starting', false, true, 'configuring'],
  ['up', false, true, 'unconfirmed'],
  ['up', true, true, 'established'],
  ['closing', true, true, 'closing'],
])('format 1 spells a tunnel as %s, confirmed %s, routed %s when it is %s', ([stage, confirmed, routed, name]) => {
  const record = { kind: 'configured', role: 'asker', stage, confirmed, routed };
  expect(tunnelFromRecord(record)).toMatchObject({ role: 'initiator', state: { name } });
});

test.for([
  [true, null, { name: 'recreating', triesLeft: null, reason: 'this host restarted' }],
  [true, { tries: 0 }, { name: 'recreating', triesLeft: null }],
  [false, { tries: -1 }, { name: 'recreating', triesLeft: null }],
  [false, { tries: 2 }, { name: 'recreating', triesLeft: 2 }],
  [false, { tries: 0, told: true }, { name: 'abandoned' }],
  [true, { final: true, told: false }, { name: 'notifying' }],
  [true, { final: true, told: true }, { name: 'removed' }],
])('in format 1, persistent %s with the ending %j means %j', ([persistent, ending, state]) => {
  expect(savedFromRecord({ persistent, ending }).state).toMatchObject(state);
});
