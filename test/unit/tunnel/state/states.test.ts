import { ok as holds } from 'node:assert';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import {
  savedFromRecord,
  savedToRecord,
  tunnelFromRecord,
  tunnelToRecord,
} from '../../../../src/tunnel/state/records.ts';
import { isEstablished, isLive, isTakenDown, step } from '../../../../src/tunnel/state/states.ts';

const START = { name: 'connecting' };

const EVENTS = [
  ...['configure', 'configured', 'commit', 'close', 'try-failed'].map((type) => ({ type })),
  ...[null, 0, 1, 2].map((tries) => ({ type: 'lost', reason: 'lost', tries })),
  ...[false, true].map((peerKnows) => ({ type: 'taken-down', reason: 'down', peerKnows })),
];

/** Checks every event in every state that a tunnel can reach. */
function forEveryStep(check) {
  const states = new Map([[JSON.stringify(START), START]]);
  for (const before of states.values()) {
    for (const event of EVENTS) {
      const after = step(Object.freeze(before), event, 'endedAt' in before ? 2 : 1);
      check({ before, event, after });
      states.set(JSON.stringify(after), after);
    }
  }
  expect(new Set([...states.values()].map(({ name }) => name)).size).toBe(9);
}

const implies = (condition: boolean, consequence: boolean) => holds(!condition || consequence);

test('a tunnel that was taken down never comes back, and keeps its reason', () => {
  forEveryStep(({ before, after }) =>
    implies(isTakenDown({ state: before }), isTakenDown({ state: after }) && after.endedAt === before.endedAt),
  );
});

test('only a commit establishes a tunnel, and only closing ends that or removes its link', () => {
  forEveryStep(({ before, event, after }) => {
    const [was, is] = [before, after].map((state) => isEstablished({ state }));
    implies(!was && is, event.type === 'commit' && before.name !== 'connecting' && before.name !== 'closing');
    implies(was && !is, after.name === 'closing');
    implies(isLive(before) !== isLive(after), before.name === 'closing');
  });
});

test('the next daemon reads back the state that was saved', () => {
  forEveryStep(({ after }) => {
    const record = JSON.stringify((isLive(after) ? tunnelToRecord : savedToRecord)({ state: after }));
    expect((isLive(after) ? tunnelFromRecord : savedFromRecord)(JSON.parse(record)).state).toEqual(after);
  });
});

test('the diagram in the manual shows exactly the transitions that there are', () => {
  const transitions = new Set<string>();
  forEveryStep(
    ({ before, event, after }) =>
      after.name === before.name || transitions.add(`${before.name} --> ${after.name}: ${event.type}`),
  );
  const drawn = [...readFileSync('docs/architecture.md', 'utf8').matchAll(/^ +(\w+ --> \w+): (.+)/gm)].flatMap(
    ([, edge, events]) => events.split(', ').map((event) => `${edge}: ${event}`),
  );
  expect(drawn.sort()).toEqual([...transitions].sort());
});
