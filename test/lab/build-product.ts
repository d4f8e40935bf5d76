import { execa } from 'execa';

/** Scenarios run the bundle, as users do. */
export default async function buildProduct() {
  await execa('node', ['scripts/build.js'], { stdio: 'inherit' });
}
