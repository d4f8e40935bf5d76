import { expect, test } from 'vitest';
import { chooseOutlet } from '../../../../src/routing/splice/outlet.ts';
import { BARE_LINK } from '../../support/hosts.ts';

const OLD_KERNEL = { canHookEgress: false };
const FILTERS = { hasEgressFilters: true };
const INGRESS = { hasIngressQdisc: true };
const queues = (...egressQdiscs: string[]) => ({ egressQdiscs });

test.for([
  ['nothing', 'egress-hook', {}],
  ['a download shaper', 'egress-hook', INGRESS],
  ['a plain queue', 'egress-hook', queues('fq_codel')],
  ['filters', 'root', FILTERS],
  ['filters and a plain queue', 'clsact', { ...FILTERS, ...queues('pfifo') }],
  ['an old kernel', 'clsact', OLD_KERNEL],
  ['an old kernel and filters', 'root', { ...OLD_KERNEL, ...FILTERS }],
  ['an old kernel and a download shaper', 'root', { ...OLD_KERNEL, ...INGRESS }],
  ['a shaper that may be bypassed', 'egress-hook', queues('htb'), { 'bypass-shaper': true }],
  ['XDP that may be bypassed', 'egress-hook', { hasXdp: true }, { 'bypass-xdp': true }],
])('with %s, packets are taken at the %s', ([, outlet, link, bypasses = {}]) => {
  expect(chooseOutlet({ ...BARE_LINK, ...link }, bypasses)).toBe(outlet);
});

test.for([
  [/bypass the htb qdisc on tailscale0/, queues('htb'), { 'bypass-xdp': true }],
  [/bypass the newfangled qdisc/, queues('pfifo', 'newfangled'), {}],
  [/bypass the XDP program on tailscale0/, { hasXdp: true }, { 'bypass-shaper': true }],
  [/ingress and sfq qdiscs .* leave no place/, { ...OLD_KERNEL, ...INGRESS, ...queues('sfq') }, {}],
])('traffic stays on Tailscale: %s', ([words, link, bypasses]) => {
  expect(() => chooseOutlet({ ...BARE_LINK, ...link }, bypasses)).toThrow(words);
});
