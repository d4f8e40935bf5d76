import { expect, test } from 'vitest';
import { createFilterParser, union } from '../../../src/tailnet/packet-filter.ts';

test('a packet filter is parsed once, and never outlives a change', () => {
  const rules = (port: number, extra = {}) => [
    {
      IPProto: [6],
      Srcs: ['100.64.0.1/32'],
      Dsts: [{ Net: '0.0.0.0/0', Ports: { First: port, Last: port } }],
      ...extra,
    },
  ];
  const parse = createFilterParser();
  const tcpPorts = (given: unknown, source = '100.64.0.1') =>
    union(
      parse(given).towards(['100.64.0.2/32'])({ addresses: [`${source}/32`], networks: [], capabilities: [] }),
    ).ports.tcp.flat();
  expect(parse(rules(22))).toBe(parse(rules(22)));
  expect(tcpPorts(rules(22))).toEqual([22, 22]);
  expect(tcpPorts(rules(22), '100.64.0.3')).toEqual([]);
  expect(tcpPorts(rules(80))).toEqual([80, 80]);
  expect(() => parse(rules(80, { OnlyOnTuesdays: true }))).toThrow('unknown field OnlyOnTuesdays');
  expect(tcpPorts(null)).toEqual([]);
  expect(() => parse(undefined)).toThrow('PacketFilter is missing');
});

test("a rule admits an unsigned node's route even if it names only a part of it", () => {
  const filter = createFilterParser()([
    { Srcs: ['10.1.2.3/32'], Dsts: [{ Net: '0.0.0.0/0', Ports: { First: 1, Last: 1 } }] },
  ]);
  expect([filter.admitsAny(['10.1.0.0/16']), filter.admitsAny(['10.2.0.0/16'])]).toEqual([true, false]);
});
