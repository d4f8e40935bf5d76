// For the commands that need the settings or the list of peers, but must work without the daemon.
import { parseAddress } from '../common/address.ts';
import { DAEMON_DEFAULTS, type DaemonSettings, loadDaemonSettings } from '../config/daemon-file.ts';
import { unmatchedSelectors } from '../config/selectors.ts';
import { isCalled, type Peer } from '../tailnet/identity.ts';
import { createLocalApi } from '../tailnet/local-api.ts';
import { listUnscopedPeers } from '../tailnet/peer-list.ts';
import { printWarning } from './output.ts';

/** The defaults stand in if daemon.ini is wrong or closed to this user. `doctor` and `check` report that. */
export function settingsOrDefaults(): Promise<DaemonSettings> {
  return loadDaemonSettings({}).catch(() => DAEMON_DEFAULTS);
}

/** Undefined if tailscaled cannot tell. */
export async function listPeers({ withSelf = false } = {}): Promise<Peer[] | undefined> {
  const settings = await settingsOrDefaults();
  return listUnscopedPeers(createLocalApi(settings['tailscale-socket']), { withSelf });
}

export async function warnOfUnmatched(): Promise<void> {
  const nodes = await listPeers({ withSelf: true });
  for (const message of nodes ? unmatchedSelectors(await settingsOrDefaults(), nodes) : [])
    printWarning(undefined, message);
}

/** The name of the peer that has this address. Any other text is given back. */
export function nameForAddress(text: string, peers: readonly Peer[] = []): string {
  return (parseAddress(text) && peers.find(isCalled(text))?.name) || text;
}
