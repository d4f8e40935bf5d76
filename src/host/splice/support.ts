// Finds out whether the kernel can splice, by trying each piece on a link that is made for the purpose.
import { coalesce } from '../../common/async.ts';
import { errnoOf, hostFailure, messageOf, WirescaleError } from '../../common/errors.ts';
import { exists } from '../../common/files.ts';
import { HOP_LINK } from '../../routing/numbers.ts';
import { createLink, deleteLink, findLink, type Link, listLinks } from '../netlink/links.ts';
import type { Netlink } from '../netlink/socket.ts';
import { addQdisc, addRedirect, clsactOn, egressOf, type Redirect } from '../netlink/traffic-control.ts';
import { runWithInput } from '../program-input.ts';

const TRIAL_LINK = 'wstrial';
const NO_SUCH_LINK = 'wirescale-none';
/** How the kernel says that it does not know a kind of link, qdisc, filter or action. */
const UNKNOWN_KIND = ['ENOENT', 'ENOTSUP', 'EOPNOTSUPP'];

/** Gives the link that the gate is to hook, or throws an error that names what the kernel lacks. */
export type SpliceSupport = () => Promise<string>;

export function createSpliceSupport(route: Netlink): SpliceSupport {
  let gateLink: string | undefined;
  return coalesce(async () => {
    gateLink ??= await tryOnTrialLink(route);
    return gateLink;
  });
}

async function tryOnTrialLink(route: Netlink): Promise<string> {
  const name = `${TRIAL_LINK}${process.pid}`;
  // A process that was killed in the middle of its trial has left its link.
  for (const link of await listLinks(route)) {
    const [, pid] = new RegExp(`^${TRIAL_LINK}(\\d+)$`).exec(link.name) ?? [];
    if (pid && link.kind === 'ifb' && (link.name === name || !(await exists(`/proc/${pid}`))))
      await deleteLink(route, link);
  }
  await needing('ifb', createLink(route, name, 'ifb', 0));
  const link = await findLink(route, name);
  if (!link) throw hostFailure("try the kernel's traffic control", new Error(`${name} has vanished`));
  return tryPieces(route, link).finally(() => deleteLink(route, link));
}

async function tryPieces(route: Netlink, { name, index }: Link): Promise<string> {
  const filter = (more: Partial<Redirect>): Promise<void> =>
    addRedirect(route, egressOf(index), { priority: 1, handle: 1, ...more });
  await needing('sch_ingress', addQdisc(route, clsactOn(index)));
  await needing('cls_bpf', filter({}));
  await needing('act_mirred', filter({ to: { linkIndex: index, side: 'ingress' } }));

  const numgen = 'numgen inc mod 1 0';
  const fwd = 'fwd to iif';
  if (await succeeds(tryIngressChains(NO_SUCH_LINK, numgen, fwd))) return HOP_LINK;
  if (!(await succeeds(tryIngressChains(name, numgen, fwd)))) {
    await tryIngressChains(name).catch((error: unknown) => {
      // Any other complaint is nft's own, not the kernel's.
      throw /Could not process rule|not supported/.test(messageOf(error))
        ? lacks('an nftables ingress hook (Linux 5.10, CONFIG_NETFILTER_INGRESS)', 'Update the kernel.')
        : hostFailure('try the ingress hook', error);
    });
    throw lacksModule((await succeeds(tryIngressChains(name, numgen))) ? 'nft_fwd_netdev' : 'nft_numgen');
  }
  // Before Linux 6.16, a saved ruleset that hooks a link of ours would not load at boot, so the gate hooks the loopback.
  await needing('act_skbedit', filter({ packetType: 'host' }));
  return 'lo';
}

/** Before Linux 6.16 a chain can hook only a link that exists, so a saved ruleset with one would not load at boot. */
export function hasEgressHook(): Promise<boolean> {
  const chain = `chain trial { type filter hook egress device "${NO_SUCH_LINK}" priority 0; }`;
  return succeeds(runWithInput('nft', ['--check', '-f', '-'], `table netdev ${TRIAL_LINK} {\n${chain}\n}\n`));
}

/** Has the kernel check the chains, and keeps none. */
function tryIngressChains(link: string, ...netdevRules: string[]): Promise<string> {
  const table = (family: string, rules: string[]): string =>
    `table ${family} ${TRIAL_LINK} {\nchain trial {\ntype filter hook ingress device "${link}" priority 0\n${rules.join('\n')}\n}\n}\n`;
  return runWithInput('nft', ['--check', '-f', '-'], table('inet', []) + table('netdev', netdevRules));
}

/** For a trial whose failure is the answer that we are after. */
function succeeds(attempt: Promise<unknown>): Promise<boolean> {
  return attempt.then(
    () => true,
    () => false,
  );
}

export async function needing(module: string, attempt: Promise<unknown>): Promise<void> {
  await attempt.catch((error: unknown) => {
    throw UNKNOWN_KIND.includes(errnoOf(error) ?? '')
      ? lacksModule(module)
      : hostFailure(`use the kernel's ${module}`, error);
  });
}

function lacksModule(module: string): WirescaleError {
  const where = 'it may be in the package kernel-modules-extra, or on Ubuntu linux-modules-extra';
  return lacks(`the module ${module}`, `Run "modprobe ${module}", from outside if this is a container; ${where}.`);
}

function lacks(piece: string, hint: string): WirescaleError {
  const message = `The kernel lacks ${piece}, which transparent tunnels need.`;
  return new WirescaleError('host-unfit', message, { hint, shareable: true });
}
