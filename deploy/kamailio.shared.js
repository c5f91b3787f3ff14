// What the scripts and Kamailio's processes share: the settings in kamailio.cfg, and JSON values in its htables.

var OTHER = { caller: "callee", callee: "caller" };

function pv(name) { return String(KSR.pv.gete(name)); }
function setting(name) { return pv("$sel(cfg_get.scaca." + name + ")"); }
function words(text) { return text.match(/\S+/g) || []; }
function written(party) { return party.written || party.address; }

// Each header of this name in the message in hand.
function headers(name) {
  var all = [];
  for (var at = 0, count = KSR.pv.get("$hdrc(" + name + ")"); at < count; at++) {
    KSR.pv.seti("$var(at)", at);
    all.push(pv("$(hdr(" + name + ")[$var(at)])"));
  }
  return all;
}

function get(table, name) { return JSON.parse(KSR.htable.sht_gete(table, name) || "null"); }
function remove(table, name) { KSR.htable.sht_rm(table, name); }

function put(table, name, value) {
  if (KSR.htable.sht_sets(table, name, JSON.stringify(value)) < 0) throw new Error("shared memory is full");
}

// Keeps other processes from one entry while `work` reads and changes it.
function locked(table, name, work) {
  KSR.htable.sht_lock(table, name);
  try {
    return work(get(table, name));
  } finally {
    KSR.htable.sht_unlock(table, name);
  }
}

function names(table) { return each(table, "$shtitkey(each)"); }
function values(table) { return each(table, "$shtitval(each)").map(function (it) { return JSON.parse(it); }); }

// An iterator holds a lock, so nothing else is done until it has ended.
function each(table, variable) {
  var texts = [];
  KSR.htable.sht_iterator_start("each", table);
  while (KSR.htable.sht_iterator_next("each") > 0) texts.push(pv(variable));
  KSR.htable.sht_iterator_end("each");
  return texts;
}

function merged(into, more) {
  Object.keys(more).forEach(function (name) { into[name] = more[name]; });
  return into;
}

module.exports = {
  pv: pv, setting: setting, words: words, headers: headers, merged: merged, written: written, OTHER: OTHER,
  get: get, put: put, remove: remove, locked: locked, names: names, values: values
};
