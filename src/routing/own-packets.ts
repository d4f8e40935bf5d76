// The ip rules for our own packets: encrypted ones, STUN and probes. They keep those out of every tunnel, and have them
// leave the host as Tailscale's own do, unless root has said otherwise.
import type { Family } from '../common/address.ts';
import { rangesOf } from '../common/ports.ts';
import type { ForeignRule, HostSnapshot, Rule, RuleAction } from './model.ts';
import { EXIT_OUTER_MARK, OUTER_MARK, PRIORITY, TABLE, TAILSCALE_MARK } from './numbers.ts';
import { tableFor, type Uplinks } from './uplinks.ts';

/** What decides the way that a UDP port's packets leave. */
export interface Egress {
  /** The FwMark of the peer file, which takes the place of our marks. */
  readonly fwMark?: number | null;
  /** The entry of `uplinks` that the port is bound to. */
  readonly uplink?: string;
}

export interface OwnPort extends Egress {
  readonly port: number;
  /** A socket of the daemon's has it, and not WireGuard. */
  readonly isProbing?: boolean;
}

type Match = Omit<Rule, 'family' | 'priority' | 'action'>;
type Placed = Omit<Rule, 'family'>;

const MARKS = [OUTER_MARK, EXIT_OUTER_MARK];
/** In the reverse-path check, a reply has no mark, or the bits of ours that Tailscale's firewall has restored. */
const MARKS_OF_REPLIES = [0, OUTER_MARK & TAILSCALE_MARK.mask];
const BY_MARK = MARKS.map((value): Match => ({ mark: { value, mask: 0xffff_ffff }, fromHost: true }));

const lookup = (table: number): RuleAction => ({ kind: 'lookup', table });
const jump = (priority: number): RuleAction => ({ kind: 'goto', priority });
const at = (priority: number, matches: readonly Match[], action: RuleAction): Placed[] =>
  matches.map((match) => ({ ...match, priority, action }));

export function hasFwMark({ fwMark }: Egress): boolean {
  return typeof fwMark === 'number';
}

/** Ports match where our marks do not: under a file's FwMark, and in the reverse-path check. */
function byPort(ports: readonly OwnPort[]): Match[] {
  return rangesOf(ports.map(({ port }) => port)).map((sourcePorts) => ({
    fromHost: true,
    protocol: 'udp',
    sourcePorts,
  }));
}

export function ownPacketRules(
  family: Family,
  ports: readonly OwnPort[],
  uplinks: Uplinks,
  host: HostSnapshot,
): Rule[] {
  const foreign = host.foreignRules.filter((rule) => rule.family === family);
  // Tailscale's own rules are left out of account, because they go when tailscaled stops and tunnels do not.
  const earlier = foreign.filter(({ priority }) => priority > 0 && priority < PRIORITY.tailscale);
  const rules: Placed[] = [
    // The reverse-path check looks at ports only while some rule without "iif lo" names a protocol.
    { priority: PRIORITY.end, protocol: 'udp', action: { kind: 'nop' } },
  ];
  if (uplinks.length > 0) rules.push(...byUplinks(ports, uplinks, earlier));
  else if (foreign.some(({ mark }) => mark && MARKS.includes(mark.value)))
    rules.push(...byHostsRules([...BY_MARK, ...byPort(ports)]));
  else {
    rules.push(...asTailscale(byPort(ports.filter((port) => !hasFwMark(port))), earlier, host));
    rules.push(...byHostsRules(byPort(ports.filter(hasFwMark))));
  }
  return rules.map((rule) => ({ ...rule, family }));
}

/** Where root has chosen the mark, or has a rule for ours, packets only jump over Tailscale's table and ours. */
function byHostsRules(matches: readonly Match[]): Placed[] {
  return at(PRIORITY.bypass, matches, jump(PRIORITY.end));
}

/** Root's list of links overrules the host's rules, so it comes ahead of them. */
function byUplinks(ports: readonly OwnPort[], uplinks: Uplinks, earlier: readonly ForeignRule[]): Placed[] {
  const first = earlier.find(({ action }) => action.kind !== 'lookup' || action.table !== TABLE.local);
  const priority = (first?.priority ?? PRIORITY.tailscale) - 1;
  const tableOf = ({ uplink }: Egress): number => tableFor(uplinks, uplink);
  return [
    ...[...new Set(ports.map(tableOf))].flatMap((table) =>
      at(priority, byPort(ports.filter((port) => tableOf(port) === table)), lookup(table)),
    ),
    ...at(PRIORITY.asTailscale, BY_MARK, lookup(tableFor(uplinks))),
  ];
}

/** Our marks are fixed, so they cannot be Tailscale's. Instead they get what the rules would give Tailscale's. */
function asTailscale(ports: readonly Match[], earlier: readonly ForeignRule[], host: HostSnapshot): Placed[] {
  const matches = host.hasStrictRpFilter ? [...BY_MARK, ...ports] : BY_MARK;
  const marks = host.hasStrictRpFilter ? [...MARKS, ...MARKS_OF_REPLIES] : MARKS;
  const isForTailscale = (rule: ForeignRule): boolean => passes(TAILSCALE_MARK.value, rule);
  const differs = (rule: ForeignRule): boolean =>
    !rule.isForOthers && marks.some((mark) => passes(mark, rule) !== isForTailscale(rule));
  const isSkipped = (rule: ForeignRule): boolean => differs(rule) && !isForTailscale(rule);
  // A copy stays off its original's priority if it can, so that a script which deletes by priority gets the original.
  const placeOf = (rule: ForeignRule): number =>
    differs(rule) && !earlier.some(({ priority }) => priority === rule.priority - 1)
      ? rule.priority - 1
      : rule.priority;
  return [
    ...earlier.filter(differs).flatMap((rule) => {
      if (isForTailscale(rule)) {
        const where = rule.isInverted ? {} : { from: rule.from, to: rule.to };
        return at(
          placeOf(rule),
          matches.map((match) => ({ ...match, ...where })),
          rule.action,
        );
      }
      const next = earlier.find((later) => later.priority > rule.priority && !isSkipped(later));
      return at(rule.priority - 1, matches, jump(next ? placeOf(next) : PRIORITY.asTailscale));
    }),
    ...at(PRIORITY.asTailscale, [...BY_MARK, ...ports], lookup(TABLE.main)),
    ...at(PRIORITY.asTailscale + 1, BY_MARK, lookup(TABLE.default)),
    ...at(PRIORITY.asTailscale + 2, BY_MARK, { kind: 'unreachable' }),
  ];
}

/** Whether a rule applies to a packet with that mark, as far as its test of the mark goes. */
function passes(value: number, { mark, isInverted }: ForeignRule): boolean {
  return !mark || (((value ^ mark.value) & mark.mask) === 0) !== isInverted;
}
