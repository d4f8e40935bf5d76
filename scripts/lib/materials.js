// What a build is made of: the licences of its libraries, and a CycloneDX bill of materials.
import { randomUUID } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';

const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'));

/** The folder of each package that has code in the bundle. Koffi's is in its addon. */
export function bundledPackages({ metafile }) {
  const folders = Object.values(metafile.outputs)
    .flatMap(({ inputs }) => Object.keys(inputs))
    .flatMap((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []);
  const shipped = [...new Set([...folders, 'node_modules/koffi'])].sort();
  // "npm audit --omit=dev" would overlook such a package.
  const { packages } = readJson('package-lock.json');
  const unlisted = shipped.filter((folder) => packages[folder]?.dev);
  if (unlisted.length > 0) throw new Error(`Move these to "dependencies" in package.json: ${unlisted.join(', ')}`);
  return shipped;
}

export function notices(folders) {
  const sections = folders.map((folder) => {
    const { name, version, license, author } = readJson(`${folder}/package.json`);
    const file = readdirSync(folder).find((entry) => /^licen[cs]e/i.test(entry));
    const text = file
      ? readFileSync(`${folder}/${file}`, 'utf8').trim()
      : `Licence: ${license}. Author: ${author?.name ?? author}.`;
    return `${name} ${version}\n\n${text}\n`;
  });
  return sections.join(`\n${'-'.repeat(72)}\n\n`);
}

/** `node` is the folder of the Node that the executable is made from. */
export function billOfMaterials(folders, node) {
  const { packages } = readJson('package-lock.json');
  const describe = ({ name, version, license }) => ({ name, version, licenses: [{ expression: license }] });
  const libraries = folders.map((folder) => {
    const manifest = readJson(`${folder}/package.json`);
    const sha512 = Buffer.from(packages[folder].integrity.replace('sha512-', ''), 'base64').toString('hex');
    const purl = `pkg:npm/${manifest.name.replace('@', '%40')}@${manifest.version}`;
    return { type: 'library', ...describe(manifest), purl, hashes: [{ alg: 'SHA-512', content: sha512 }] };
  });
  const { version } = readJson(`${node}/package.json`);
  const runtime = {
    type: 'platform',
    ...describe({ name: 'node', version, license: 'MIT' }),
    purl: `pkg:generic/node@${version}`,
    cpe: `cpe:2.3:a:nodejs:node.js:${version}:*:*:*:*:*:*:*`,
  };
  return {
    bomFormat: 'CycloneDX',
    specVersion: '1.6',
    serialNumber: `urn:uuid:${randomUUID()}`,
    version: 1,
    metadata: { component: { type: 'application', ...describe(readJson('package.json')) } },
    components: [runtime, ...libraries],
  };
}
