// Lints deploy/kamailio*.js as the ECMAScript 5 that Kamailio runs, the pages' scripts for a browser,
// and *.mjs as today's modules.
import js from "@eslint/js";
import globals from "globals";

export default [
  js.configs.recommended,
  {
    files: ["**/*.js"],
    ignores: ["src/**"],
    languageOptions: {
      ecmaVersion: 5,
      sourceType: "script",
      globals: { KSR: "readonly", module: "readonly", require: "readonly" },
    },
  },
  { files: ["src/**/*.js"], languageOptions: { globals: globals.browser } },
];
