// The bundler turns a file that is imported this way into a string.
declare module '*?text' {
  const text: string;
  export default text;
}
