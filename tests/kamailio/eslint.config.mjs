// Lints deploy/kamailio*.js as the ECMAScript 5 that Kamailio runs, and *.mjs as today's modules.
import js from "@eslint/js";

export default [
  js.configs.recommended,
  {
    files: ["**/*.js"],
    languageOptions: {
      ecmaVersion: 5,
      sourceType: "script",
      globals: { KSR: "readonly", module: "readonly", require: "readonly" },
    },
  },
];
