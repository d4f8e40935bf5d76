// Usage: node scripts/build-standalone.js FOLDER ARCH NODE_FOLDER
// Writes what Node needs to make a single executable into FOLDER: the program as one script, and its configuration.
// The licences and the bill of materials go there too.
import { readFileSync, writeFileSync } from 'node:fs';
import { addonFor } from './lib/addon.js';
import { bundle, NODE_FLAGS } from './lib/bundle.js';
import { billOfMaterials, bundledPackages, notices } from './lib/materials.js';

const [folder, arch, node] = process.argv.slice(2);
const result = await bundle({
  isStandalone: true,
  loadAddon: readFileSync('scripts/lib/load-embedded-addon.cjs', 'utf8'),
  outdir: folder,
});
const configuration = {
  main: `${folder}/wirescale.js`,
  output: `${folder}/blob`,
  assets: { 'koffi.node': addonFor(arch) },
  disableExperimentalSEAWarning: true,
  execArgv: NODE_FLAGS,
  // The daemon runs as root, and takes no orders from NODE_OPTIONS.
  execArgvExtension: 'none',
};
writeFileSync(`${folder}/sea.json`, JSON.stringify(configuration));
const packages = bundledPackages(result);
writeFileSync(`${folder}/NOTICES`, notices([...packages, node]));
writeFileSync(`${folder}/wirescale.cdx.json`, `${JSON.stringify(billOfMaterials(packages, node), null, 2)}\n`);
