import * as z from 'zod/mini';
import { createLocks } from '../common/async.ts';
import { WirescaleError } from '../common/errors.ts';
import { type Log, logFailure, randomHex } from '../common/report.ts';
import { addressSchema } from '../common/schemas.ts';
import type { Store } from '../common/store.ts';
import { named } from './identity.ts';
import type { LocalApi } from './local-api.ts';
import { SCOPE_FORMAT, type Scope } from './node-id.ts';
import type { Pins } from './pins.ts';
import { controlUrlOf, type TailnetNode, type TailnetStatus } from './replies.ts';

/** A tailnet that this host has been on, as it last was. This is also its saved form. */
export const knownTailnetSchema = z.object({
  scope: z.string().check(z.regex(SCOPE_FORMAT)),
  control: z.string(),
  name: z.string(),
  selfId: z.string(),
  addresses: z.readonly(z.array(addressSchema)),
  /** Rises with each change, so the highest marks the tailnet that this host was on last. */
  serial: z.int(),
});
export type KnownTailnet = z.infer<typeof knownTailnetSchema>;

/** Tells apart the tailnets that `tailscale switch` or a new login moves this host between. */
export interface KnownTailnets {
  /** The scope of the tailnet that tailscaled is on. While it is on none, that of the last one. */
  scopeOf(status: TailnetStatus): Promise<Scope>;
  /** This node's addresses, also while tailscaled is stopped. */
  ownAddresses(): readonly string[];
}

interface Dependencies {
  readonly store: Store<KnownTailnet>;
  readonly api: LocalApi;
  readonly pins: Pins;
  readonly log: Log;
}

export function latestOf(tailnets: readonly KnownTailnet[]): KnownTailnet | undefined {
  return tailnets.toSorted((a, b) => b.serial - a.serial)[0];
}

export async function openKnownTailnets({ store, api, pins, log }: Dependencies): Promise<KnownTailnets> {
  let known = await store.load();
  /** The login that the latest record describes. */
  let lastLogin: string | undefined;
  const locks = createLocks();
  const loginOf = ({ tailnetName }: TailnetStatus, { key, addresses }: TailnetNode): string =>
    [tailnetName, key, ...addresses].join(' ');

  /**
   * Version 2.0.0 saved node IDs without a scope. If the host has only one login, they belong to this tailnet.
   * Otherwise they do if most of the pinned IDs that exist here still have their pinned names.
   */
  async function ownsUnscopedState(): Promise<boolean> {
    const pinned = await pins.list('');
    if (pinned.size === 0 || (await api.profileCount()) <= 1) return true;
    const { peers, suffix } = await api.status({ peers: true });
    const pinnedIds = new Set(pinned.values());
    const verdicts = peers
      .filter(({ id }) => pinnedIds.has(id))
      .map((node) => pinned.get(named(node, { suffix, scope: '' }).name) === node.id);
    return 2 * verdicts.filter(Boolean).length > verdicts.length;
  }

  async function newScope(): Promise<Scope> {
    return !known.some(({ scope }) => scope === '') && (await ownsUnscopedState()) ? '' : randomHex(6);
  }

  async function record(status: TailnetStatus, self: TailnetNode): Promise<Scope> {
    const control = controlUrlOf(await api.prefs());
    // Not every tailscaled shows an ID for the tailnet, so we recognise it by its name or, after a rename, by our ID.
    const same = known.find(
      (each) => each.control === control && (each.name === status.tailnetName || each.selfId === self.id),
    );
    const scope = same?.scope ?? (await newScope());
    if ((await api.status({ peers: false })).self?.key !== self.key) throw switching();

    const facts = { scope, control, name: status.tailnetName, selfId: self.id, addresses: self.addresses };
    const latest = latestOf(known);
    if (JSON.stringify({ ...facts, serial: latest?.serial }) !== JSON.stringify(latest)) {
      const entry = { ...facts, serial: (latest?.serial ?? 0) + 1 };
      known = [...known.filter((each) => each !== same), entry];
      // A full disk must not keep tunnels from healing.
      await store.save(scope || 'first', entry).catch((error: unknown) => logFailure(log, error));
    }
    lastLogin = loginOf(status, self);
    return scope;
  }

  return {
    scopeOf: (status) =>
      locks.hold('record', async () => {
        const { self } = status;
        const isNews = self?.id && self.addresses.length > 0 && loginOf(status, self) !== lastLogin;
        return isNews ? record(status, self) : (latestOf(known)?.scope ?? '');
      }),
    ownAddresses: () => latestOf(known)?.addresses ?? [],
  };
}

export function switching(): WirescaleError {
  return new WirescaleError('tailscale-unavailable', 'Tailscale is changing its login.', { hint: 'Try again.' });
}
