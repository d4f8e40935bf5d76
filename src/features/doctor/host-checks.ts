// The checks that need no daemon, since the daemon may be what is wrong.

import { constants, readdir, stat } from 'node:fs/promises';
import { basename } from 'node:path';
import { FAMILIES } from '../../common/address.ts';
import { DOCTOR } from '../../common/durations.ts';
import { errnoOf, expecting, toWirescaleError } from '../../common/errors.ts';
import { exists, readOrEmpty } from '../../common/files.ts';
import { CONFIG_DIR } from '../../common/paths.ts';
import { closest } from '../../common/text.ts';
import { checkFile, installedFiles } from '../../config/check.ts';
import { callsForTransparentTunnels, type DaemonSettings } from '../../config/daemon-file.ts';
import { peerFilePaths } from '../../config/load-peer.ts';
import { formatProblem } from '../../config/problem.ts';
import { chooseDnsTool } from '../../host/dns.ts';
import { isFirewalld } from '../../host/firewall/accepts.ts';
import { openNetfilter } from '../../host/firewall/netfilter.ts';
import { listRules } from '../../host/netlink/rules.ts';
import { NETLINK_ROUTE, type Netlink, openNetlink } from '../../host/netlink/socket.ts';
import { findProgram, run } from '../../host/programs.ts';
import { createSpliceSupport } from '../../host/splice/support.ts';
import { createTailscaleLinkReader } from '../../host/splice/tailscale-link.ts';
import { hasSystemd, systemctl } from '../../host/systemd.ts';
import { createWireGuard } from '../../host/wireguard/backends.ts';
import { UNANSWERED_CALLS } from '../../routing/guard.ts';
import { CONTROL_PORT, PRIORITY, ROUTE_PROTOCOL, TABLE, TAILSCALE_MARK } from '../../routing/numbers.ts';
import { chooseOutlet } from '../../routing/splice/outlet.ts';
import { hasExpired, usableSelf } from '../../tailnet/identity.ts';
import { createLocalApi, type LocalApi } from '../../tailnet/local-api.ts';
import { listUnscopedPeers, readUnscopedStatus } from '../../tailnet/peer-list.ts';
import { createPolicyReader } from '../../tailnet/policy.ts';
import { examine, type Finding } from './finding.ts';

const OLDEST_TAILSCALE_MINOR = 60;
/** A login may be someone's email address, and the report is meant for bug reports. */
const LOGIN = /user:[\w.+@-]+/g;
const IPV4_CONF = '/proc/sys/net/ipv4/conf';

/** A finding that does not yet have the name of its check. */
type Result = Omit<Finding, 'check'>;

const ok = (detail: string): Result => ({ status: 'ok', detail, fix: null });
const warning = (detail: string, fix: string): Result => ({ status: 'warning', detail, fix });
const failure = (detail: string, fix: string): Result => ({ status: 'failure', detail, fix });

export async function checkHost(settings: DaemonSettings, isRoot: boolean): Promise<Finding[]> {
  const api = createLocalApi(settings['tailscale-socket']);
  const route = openNetlink(NETLINK_ROUTE);
  const checks: Record<string, Promise<Result | Result[]>> = {
    Tailscale: tailscale(api),
    WireGuard: wireguard(route),
    Units: units(),
    Files: files(api),
    Firewall: firewall(isRoot),
    ...(isRoot && { 'Transparent tunnels': transparentTunnels(api, route, settings) }),
    rp_filter: reversePath(isRoot),
    DNS: dns(),
    Rules: rules(route),
  };
  const findings = Object.entries(checks).map(([name, results]) =>
    examine(name, async (check) => [await results].flat().map((result) => ({ check, ...result }))),
  );
  return (await Promise.all(findings)).flat();
}

async function tailscale(api: LocalApi): Promise<Result[]> {
  const status = await readUnscopedStatus(api);
  const self = usableSelf(status);
  const [version = '', major, minor] = /^(\d+)\.(\d+)\.\d+/.exec(status.version) ?? [];
  const results = [ok(`Running, version ${version}.`)];
  if (major === '1' && Number(minor) < OLDEST_TAILSCALE_MINOR) {
    results.push(failure(`Version ${version} is too old.`, `Update to 1.${OLDEST_TAILSCALE_MINOR} or later.`));
  }
  if ((await api.prefs()).ShieldsUp) {
    const fix = 'Upgrade from this side, or run "tailscale set --shields-up=false".';
    results.push(warning('Shields are up, so no peer can call this host.', fix));
  }
  if (hasExpired(self, Date.now() + DOCTOR.keyExpiryWarningMs)) {
    const fix = 'Run "tailscale up --force-reauth".';
    results.push(warning("This node's key expires within a week, which ends its tunnels.", fix));
  }
  return results;
}

async function wireguard(route: Netlink): Promise<Result> {
  if ((await createWireGuard(route).choose()).name === 'kernel') return ok('In the kernel.');
  if (!(await exists('/dev/net/tun')))
    return failure('The kernel has none, and wireguard-go lacks /dev/net/tun.', 'Run "modprobe tun".');
  return warning(
    'The kernel has none, so tunnels use wireguard-go, which can be much slower than Tailscale.',
    'Run "modprobe wireguard" to see what is missing.',
  );
}

async function units(): Promise<Result | Result[]> {
  if (await hasSystemd()) {
    const problems = await Promise.all(['wirescaled.socket', 'wirescaled.service'].map(problemWithUnit));
    return problems.some(Boolean) ? problems.filter((problem) => problem !== undefined) : ok('Enabled.');
  }
  // Our container image sets this variable.
  if (process.env.container) return ok('None: the container engine runs the daemon.');
  return warning(
    'systemd is not running, so nothing starts or restarts the daemon.',
    'Have your init system run "wirescale daemon start".',
  );
}

async function problemWithUnit(name: string): Promise<Result | undefined> {
  const state = await systemctl('show', '--property=UnitFileState,ActiveState', name);
  if (/^UnitFileState=$/m.test(state)) return failure(`${name} is not installed.`, 'Run "sudo wirescale setup".');
  if (state.includes('=masked')) return failure(`${name} is masked.`, `Run "sudo systemctl unmask ${name}".`);
  if (state.includes('=failed')) return failure(`${name} has failed.`, `See "journalctl -u ${name}".`);
  if (state.includes('=enabled')) return undefined;
  return warning(`${name} will not start at boot.`, `Run "sudo systemctl enable ${name}".`);
}

async function files(api: LocalApi): Promise<Result | Result[]> {
  const paths = await installedFiles();
  const results: Result[] = [];
  for (const path of paths) {
    const { settings, problems } = await checkFile(path, () => listUnscopedPeers(api, { withSelf: true }));
    for (const problem of problems) {
      const isWrong = problem.severity === 'error' && !problem.message.startsWith('permission denied');
      const fix = `Correct it; "wirescale check ${path}" tests it.`;
      results.push((isWrong ? failure : warning)(formatProblem(path, problem).replace(LOGIN, 'user:…'), fix));
    }
    const hasSecret = Object.values(settings).some(({ value }) => value === '(hidden)');
    if (hasSecret && (await stat(path)).mode & 0o044)
      results.push(warning(`${path} holds a key, and others can read it.`, `Run "chmod 600 ${path}".`));
  }
  results.push(...(await unusedFiles(paths, api)));
  return results.length > 0 ? results : ok(paths.map((path) => basename(path)).join(', ') || `None in ${CONFIG_DIR}.`);
}

/** The daemon looks for a peer file only under the peer's names, so a misspelt one is silently ignored. */
async function unusedFiles(paths: readonly string[], api: LocalApi): Promise<Result[]> {
  const peerFiles = paths.filter((path) => path.endsWith('.conf'));
  const peers = peerFiles.length > 0 && (await listUnscopedPeers(api));
  if (!peers) return [];
  const used = new Set(peers.flatMap(peerFilePaths));
  const names = peers.map(({ name }) => name);
  return peerFiles
    .filter((path) => !used.has(path))
    .map((path) =>
      warning(
        `${path} is named after no peer that this host can see, so it will never be used.`,
        `Rename it to ${closest(basename(path, '.conf'), names) ?? '<peer>'}.conf; "tailscale status" lists the names.`,
      ),
    );
}

async function firewall(isRoot: boolean): Promise<Result> {
  if (!isRoot) return warning('Only root can read it.', 'Run this with sudo.');
  if (!(await findProgram('nft'))) return failure('nft is not installed.', 'Install the package nftables.');
  await run('nft', ['list', 'tables']);
  const netfilter = openNetfilter();
  const sets = await Promise.all(FAMILIES.map((family) => netfilter.bytesByAddress(UNANSWERED_CALLS + family)));
  const callers = sets.flatMap((set) => [...set.keys()]);
  if (callers.length > 0) {
    return failure(
      `It has stopped calls to the daemon in the last 10 minutes, from ${callers.slice(0, 3).join(', ')}. The ACLs let them in.`,
      `Let TCP port ${CONTROL_PORT} in on Tailscale's link, as with "ufw allow in on tailscale0 to any port ${CONTROL_PORT}". The next call clears this.`,
    );
  }
  const chains = await netfilter.baseChains();
  if (!chains.some(isFirewalld)) return ok(`nftables works, beside ${chains.length} filter chains of other programs.`);
  return warning(
    'firewalld overrules the iptables options.',
    'Put each configured tunnel in a zone: "firewall-cmd --zone=trusted --add-interface=NAME".',
  );
}

/** An obstacle is a failure if root has asked for transparent tunnels, and otherwise a warning. */
async function transparentTunnels(api: LocalApi, route: Netlink, settings: DaemonSettings): Promise<Result | []> {
  const { accept, 'bypass-flow-logs': mayBypass } = settings;
  // The checks of Tailscale and the firewall report these obstacles.
  const status = await readUnscopedStatus(api).catch(expecting('tailscale-unavailable'));
  if (status?.state !== 'Running' || !status.hasTun || !(await findProgram('nft'))) return [];
  try {
    await createPolicyReader({ api, readStatus: async () => status, mayBypassFlowLogs: () => mayBypass })(new Set());
    await createSpliceSupport(route)();
    const link = await createTailscaleLinkReader(route, () => usableSelf(status).addresses)();
    if (link) chooseOutlet(link, settings);
    if (settings['carry-routes'] && (await openNetfilter().hasFlowtable())) {
      const fix = 'To carry those too, remove it; "nft list flowtables" shows it.';
      return warning('This host has an nftables flowtable, so subnet routes and exit traffic stay on Tailscale.', fix);
    }
    return ok(`This host can enforce the tailnet's ACLs. It accepts ${describeSelectors(accept)}.`);
  } catch (error) {
    const { message, hint } = toWirescaleError(error);
    return (callsForTransparentTunnels(settings) ? failure : warning)(message, hint);
  }
}

/** Gives only the number of selectors, since one may be someone's email address. */
function describeSelectors({ length }: readonly string[]): string {
  return length === 0 ? 'nobody' : `the peers that match ${length === 1 ? 'one selector' : `${length} selectors`}`;
}

async function reversePath(isRoot: boolean): Promise<Result> {
  const isOne = async (name: string): Promise<boolean> => (await readOrEmpty(`${IPV4_CONF}/${name}`)).trim() === '1';
  const links = await readdir(IPV4_CONF);
  const isStrict = (await Promise.all(links.map((link) => isOne(`${link}/rp_filter`)))).includes(true);
  if (!isStrict) return ok('Off or loose.');
  const maySetMark = !isRoot || (await exists(`${IPV4_CONF}/all/src_valid_mark`, constants.W_OK));
  if (maySetMark || (await isOne('all/src_valid_mark'))) return ok('Strict, which wirescale allows for.');
  return failure(
    'Strict, and src_valid_mark cannot be set, so exit nodes and wide routes would lose packets.',
    'Set net.ipv4.conf.all.src_valid_mark=1 from outside this container.',
  );
}

async function dns(): Promise<Result> {
  const verdicts = await Promise.all((await installedFiles()).map((path) => checkFile(path)));
  const isNeeded = verdicts.some(({ settings }) => Array.isArray(settings.DNS?.value) && settings.DNS.value.length > 0);
  try {
    return ok(`Set through ${(await chooseDnsTool(['::1'])) === 'resolved' ? 'systemd-resolved' : 'resolvconf'}.`);
  } catch (error) {
    if (isNeeded || errnoOf(error)) throw error;
    return ok('There is nothing to set it with, and no peer file needs that.');
  }
}

async function rules(route: Netlink): Promise<Result | Result[]> {
  const foreign = (await listRules(route)).filter(({ origin, priority, mark, action }) => {
    const isTailscales =
      mark?.value === TAILSCALE_MARK.value || (action.kind === 'lookup' && action.table === TABLE.tailscale);
    return origin !== ROUTE_PROTOCOL && priority > 0 && priority <= PRIORITY.end && !isTailscales;
  });
  const problems = foreign.flatMap(({ family, priority, from, to, mark, isInverted, action }) => {
    const rule = `IPv${family} rule ${priority}`;
    const isForAll = isInverted || !(from || to || mark);
    if (isForAll && action.kind === 'lookup' && action.table !== TABLE.local && !action.shortestPrefix) {
      const fix = `Give it a priority above ${PRIORITY.end}; "ip -${family} rule" shows it.`;
      return failure(`${rule} takes all traffic before wirescale's rules see it.`, fix);
    }
    if (priority >= PRIORITY.bypass) {
      const fix = `Move it below ${PRIORITY.bypass} or above ${PRIORITY.end}.`;
      return warning(`${rule} lies among wirescale's, which jump over it.`, fix);
    }
    const fix = `If that is not meant, move it above ${PRIORITY.end}.`;
    return mark ? warning(`${rule} routes marked traffic past any exit node.`, fix) : [];
  });
  return problems.length > 0 ? problems : ok('None clashes with ours.');
}
