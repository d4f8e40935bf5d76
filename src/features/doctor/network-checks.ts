// The checks that the daemon makes, since only its packets are sure to stay out of every tunnel.

import { version } from '../../../package.json';
import { familyOf, isPrivate, isUnicast } from '../../common/address.ts';
import { within } from '../../common/async.ts';
import { DOCTOR_MAPPING_WAIT_MS } from '../../common/durations.ts';
import { toWirescaleError } from '../../common/errors.ts';
import { randomKey } from '../../common/keys.ts';
import { outerSize, TAILSCALE_MTU } from '../../common/packet-sizes.ts';
import { type Log, type Operation, orLog, type Reporter } from '../../common/report.ts';
import { type Channel, converse } from '../../protocol/channel.ts';
import type { MessageOf } from '../../protocol/messages.ts';
import { CONTROL_PORT } from '../../routing/numbers.ts';
import { entryFor } from '../../routing/uplinks.ts';
import type { Pair } from '../../tailnet/identity.ts';
import { classifyNat } from '../../traversal/candidates.ts';
import type { PathInfo } from '../../traversal/path.ts';
import { NAT_WORDS, punch } from '../../traversal/punch.ts';
import { discoverByStun } from '../../traversal/stun-discovery.ts';
import { uplinkForRound } from '../../traversal/uplinks.ts';
import { requireConsent } from '../../tunnel/negotiate/consent.ts';
import type { Services } from '../../tunnel/services.ts';
import type { Departures } from './departures.ts';
import { examine, type Finding, failure, findingFrom, ok, warning } from './finding.ts';

const SILENT: Reporter = { step: () => undefined, warn: () => undefined };

interface DoctorServices extends Services {
  readonly departures: Departures;
  readonly runsOriginal: (pair: Pair, log: Log) => Promise<boolean>;
}

export async function checkNetwork(
  services: DoctorServices,
  peer: string | null,
  operation: Operation,
): Promise<Finding[]> {
  const own = [
    ...(await examine('Uplinks', (check) => checkUplinks(check, services))),
    ...(await examine('NAT', (check) => checkNat(check, services, operation.signal))),
  ];
  return peer === null
    ? own
    : [...own, ...(await examine('Peer', (check) => tryPeer(check, services, peer, operation)))];
}

/** A misspelt name would go unnoticed otherwise, and a misspelt exclusion excludes nothing. */
async function checkUplinks(check: string, { network, queries }: Services): Promise<Finding[]> {
  const links = await queries.links();
  return network
    .uplinks()
    .filter((entry) => !links.some(({ name }) => entryFor([entry.replace(/^!/, '')], name)))
    .map((entry) =>
      warning(
        check,
        `"${entry}" in "uplinks" matches no link.`,
        'Unless it is only unplugged, correct daemon.ini; "ip link" shows the names.',
      ),
    );
}

async function checkNat(check: string, { network, log }: Services, signal: AbortSignal): Promise<Finding[]> {
  const local = await network.localAddresses();
  const servers = await network.stunServers().catch(orLog(log, 'list the STUN servers'));
  // Without tailscaled there are no servers to ask, and that is reported already.
  if (!servers) return [];
  const socket = await network.openSocket(null, { uplink: await uplinkForRound(network, undefined) });
  const [reflexive, mapped] = await Promise.all([
    discoverByStun(socket, servers, signal),
    within(DOCTOR_MAPPING_WAIT_MS, network.mappings.request(socket.port)),
  ]).finally(async () => {
    network.mappings.release(socket.port);
    await socket.close();
    await network.tidy();
  });
  const nat = classifyNat({ port: socket.port, isFixed: false, local, reflexive });
  const hasIpv6 = local.some(
    ({ address, exposed }) => exposed && familyOf(address) === 6 && isUnicast(address) && !isPrivate(address),
  );
  const detail = `This host ${NAT_WORDS[nat]}.`;
  const natFindings: Partial<Record<typeof nat, Finding>> = {
    unknown: (hasIpv6 ? warning : failure)(check, detail, 'Let UDP out of this network.'),
    hard:
      mapped || hasIpv6
        ? undefined
        : warning(
            check,
            `${detail} It cannot reach a peer that is behind one too.`,
            'Switch on NAT-PMP, PCP or UPnP, or forward a port.',
          ),
  };
  return [
    natFindings[nat] ?? ok(check, detail),
    ok('IPv6', hasIpv6 ? 'This host has a global address.' : 'This host has no global address.'),
    ok('Port mapping', mapped ? 'The router grants ports.' : 'None is on offer, or it is switched off.'),
  ];
}

async function tryPeer(
  check: string,
  services: DoctorServices,
  name: string,
  { id, signal }: Operation,
): Promise<Finding[]> {
  const { tailnet, dial, departures, runsOriginal } = services;
  const pair = await tailnet.resolve(name);
  const { self, peer } = pair;
  const { kind } = await requireConsent(services, pair, { origin: 'command', overrides: {} }, SILENT);
  const { outcome: wire, wasStopped } = await departures.watch(peer.addresses, () =>
    dial(pair, 'talk', signal).catch(toWirescaleError),
  );
  if (wire instanceof Error) {
    if (wasStopped) {
      return [
        failure(
          'Call',
          `This host's own firewall or routes stopped the call to ${peer.name}.`,
          `Let root connect to TCP port ${CONTROL_PORT} of ${peer.addresses[0]}.`,
        ),
      ];
    }
    if (await runsOriginal(pair, services.log))
      return [
        warning(
          check,
          `${peer.name} runs the Python original.`,
          'Install this version there, or set "legacy = true" in daemon.ini here.',
        ),
      ];
    const rule = {
      action: 'accept',
      proto: 'tcp',
      src: [self.addresses[0]],
      dst: [`${peer.addresses[0]}:${CONTROL_PORT}`],
    };
    if (wire.code === 'peer-blocked')
      return [
        failure(
          'Call',
          `${wire.message} Either the tailnet's ACLs or its own firewall stopped the call.`,
          `Run "sudo wirescale doctor" on ${peer.name} now. Unless that blames its firewall, add this to "acls" in the tailnet's policy: ${JSON.stringify(rule)}`,
        ),
      ];
    throw wire;
  }
  const findings = [ok('ACL', `TCP port ${CONTROL_PORT} of ${peer.name} is open to this host.`)];
  let step = check;
  await converse(wire, pair, signal, async (channel) => {
    const secret = randomKey();
    channel.send({ type: 'trial', request: id, kind, secret });
    findings.push(ok(step, `${peer.name} runs wirescale ${(await channel.expect('version')).version}.`));
    step = 'Consent';
    channel.send({ type: 'willing' });
    await channel.expect('willing');
    findings.push(ok(step, `${peer.name} would grant a ${kind} tunnel.`));
    step = 'Punch';
    findings.push(judgePath(step, await trialPunch(services, channel, secret, true)));
  }).catch((error: unknown) => findings.push(findingFrom(step, error)));
  return findings;
}

function judgePath(check: string, { kind, mtu, endpoint }: PathInfo): Finding {
  const detail = `There is a direct path (${kind}), with an MTU of ${mtu}.`;
  const needed = outerSize(TAILSCALE_MTU, endpoint);
  if (mtu >= needed) return ok(check, detail);
  return warning(
    check,
    `${detail} A transparent tunnel needs ${needed}, so its traffic would stay on Tailscale.`,
    'Use a configured tunnel without IPv6 inside, which adapts to the path, or let larger UDP packets through.',
  );
}

export async function answerTrial(
  services: Services,
  channel: Channel,
  { kind, secret, isQuery }: MessageOf<'trial'>,
): Promise<void> {
  channel.send({ type: 'version', version });
  // An `error` makes the caller drop its unread messages, so a refusal must wait until it has read the version.
  await channel.expect('willing');
  await requireConsent(
    services,
    channel.pair,
    { origin: 'peer', overrides: {}, kind, isAutomatic: isQuery && kind === 'transparent' },
    SILENT,
  );
  if (isQuery)
    return channel.send({ type: 'willing', isUserspace: (await services.wireguard.choose()).name === 'userspace' });
  channel.send({ type: 'willing' });
  await trialPunch(services, channel, secret, false);
}

/** Each host measures only the packets that come to it, so the path's MTU is the lower of their two figures. */
async function trialPunch({ network }: Services, channel: Channel, secret: string, leads: boolean): Promise<PathInfo> {
  const path = await punch(network, { channel, secret, leads, fixedPort: null, fixedEndpoint: null, report: SILENT });
  await path.release();
  await network.tidy();
  channel.send({ type: 'done', pathMtu: path.mtu });
  const { pathMtu = path.mtu } = await channel.expect('done');
  return { ...path, mtu: Math.min(path.mtu, pathMtu) };
}
