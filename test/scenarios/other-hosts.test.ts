import { compareWays } from '../lab/other-hosts/compare.ts';
import { LINK_ROWS } from '../lab/other-hosts/link-rows.ts';
import { ROUTED_ROWS } from '../lab/other-hosts/routed-rows.ts';
import { ROWS } from '../lab/other-hosts/rows.ts';
import { scenario } from '../lab/scenario.ts';

const ALL_ROWS = { ...ROUTED_ROWS, ...LINK_ROWS, ...ROWS };

scenario.concurrent.for(Object.keys(ALL_ROWS))('a tunnel changes nothing on hosts with %s', async (name, { lab }) => {
  const hosts = await lab.transparentPair({ setUp: ALL_ROWS[name].boot });
  await compareWays({ lab, ...hosts }, ALL_ROWS[name]);
});
