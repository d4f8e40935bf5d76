import { EXIT_STATUS, explanationOf, toWirescaleError, WirescaleError } from '../common/errors.ts';
import type { Results } from '../daemon/local-protocol.ts';
import { ask, type Outcome } from './client.ts';
import { print, printError, printJson, printStep } from './output.ts';
import { adviceOnMtu } from './status-text.ts';
import { switchesAsKeys, type TunnelSwitches } from './tunnel-switches.ts';

const AT_ONCE = 16;

export interface UpgradeOptions extends TunnelSwitches {
  readonly all?: boolean;
  readonly interface?: string;
  readonly suffixNumber?: number;
  readonly remoteInterface?: string;
  readonly recoverTries?: number;
  readonly recreateTries?: number;
  readonly persist?: boolean;
  readonly transparent?: boolean;
  readonly json?: boolean;
}

type Attempt = { readonly peer: string } & (
  | { readonly outcome: Outcome<'upgrade'> }
  | { readonly error: WirescaleError }
);

export async function upgrade(named: readonly string[], options: UpgradeOptions): Promise<void> {
  if ((named.length === 0) !== Boolean(options.all)) throw usage('Name at least one peer, or give --all.');
  const [only] = named;
  if (only !== undefined && named.length === 1) {
    const { id, result } = await upgradeOne(only, options);
    return options.json ? printJson(result) : printStep(id, describeUpgrade(result));
  }
  if (options.interface) throw usage('--interface names one tunnel, so it takes one peer.');

  const peers = options.all ? (await ask({ command: 'peers' })).result : [...new Set(named)];
  const attempts = await upgradeEach(peers, options);
  // Most of a tailnet may have nothing to do with wirescale.
  const isSkipped = ({ code }: WirescaleError): boolean => options.all === true && code === 'peer-has-no-daemon';
  const failures = attempts.flatMap((attempt) =>
    'error' in attempt && !isSkipped(attempt.error) ? [attempt.error] : [],
  );
  process.exitCode = Math.max(0, ...failures.map(({ code }) => EXIT_STATUS[code]));
  if (options.json) {
    const results = attempts.map((attempt) => ({
      peer: attempt.peer,
      ...('error' in attempt ? { changed: false, error: explanationOf(attempt.error) } : attempt.outcome.result),
    }));
    return printJson({ changed: results.some(({ changed }) => changed), results });
  }
  if (attempts.length === 0) print('No Linux peer is online.');
  for (const attempt of attempts) {
    if ('outcome' in attempt) print(`${attempt.peer}: ${describeUpgrade(attempt.outcome.result)}`);
    else if (isSkipped(attempt.error)) print(`${attempt.peer}: skipped, since it has no wirescale daemon`);
    else printError({ ...explanationOf(attempt.error), message: `${attempt.peer}: ${attempt.error.message}` });
  }
}

function upgradeOne(peer: string, options: UpgradeOptions): Promise<Outcome<'upgrade'>> {
  const { suffixNumber, remoteInterface, persist, transparent } = options;
  const tries = { 'recover-tries': options.recoverTries, 'recreate-tries': options.recreateTries };
  const settings = { interface: options.interface, persist, transparent, ...switchesAsKeys(options), ...tries };
  return ask({ command: 'upgrade', peer, settings, suffixNumber, remoteInterface });
}

async function upgradeEach(peers: readonly string[], options: UpgradeOptions): Promise<Attempt[]> {
  const queue = [...peers];
  const attempts: Attempt[] = [];
  process.setMaxListeners(AT_ONCE + 2).once('SIGINT', () => queue.splice(0));
  async function work(): Promise<void> {
    for (let peer = queue.shift(); peer !== undefined; peer = queue.shift()) {
      const result = await upgradeOne(peer, options).then(
        (outcome) => ({ outcome }),
        (error: unknown) => ({ error: toWirescaleError(error) }),
      );
      attempts.push({ peer, ...result });
    }
  }
  await Promise.all(Array.from({ length: AT_ONCE }, work));
  return attempts.sort((a, b) => peers.indexOf(a.peer) - peers.indexOf(b.peer));
}

export function describeUpgrade({ changed, tunnel }: Results['upgrade']): string {
  const what = `${tunnel.backend} WireGuard to ${tunnel.peer} at ${tunnel.endpoint}`;
  const { interface: name, state, reason } = tunnel;
  if (state === 'fallback') return `${name} exists, but the traffic stays on Tailscale for now: ${reason}`;
  if (state !== 'up') return `${name} exists, but carries no traffic just now: ${reason ?? `it is ${state}`}`;
  const advice = adviceOnMtu(tunnel).map(({ message, hint }) => `. ${message} ${hint}`);
  return `${changed ? `Success! ${name} is up` : `${name} is already up`}: ${what}${advice.join('')}`;
}

function usage(message: string): WirescaleError {
  return new WirescaleError('usage', message, { hint: '"wirescale upgrade --help" shows the usage.' });
}
