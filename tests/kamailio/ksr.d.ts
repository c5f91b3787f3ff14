// The part of Kamailio's interface that deploy/kamailio*.js uses, for the type checker.
declare const KSR: {
  err(message: string): void;
  warn(message: string): void;
  pv: {
    get(name: string): any;
    gete(name: string): string | number;
    seti(name: string, value: number): boolean;
    sets(name: string, value: string): boolean;
  };
  cfgutils: { usleep(microseconds: number): number };
  corex: {
    file_read(path: string): string | null;
    send_data(uri: string, data: string): number;
  };
  htable: {
    sht_gete(table: string, name: string): string;
    sht_sets(table: string, name: string, value: string): number;
    sht_rm(table: string, name: string): number;
    sht_lock(table: string, name: string): number;
    sht_unlock(table: string, name: string): number;
    sht_iterator_start(iterator: string, table: string): number;
    sht_iterator_next(iterator: string): number;
    sht_iterator_end(iterator: string): number;
  };
  http_client: { query_post_hdrs(url: string, body: string, headers: string, result: string): number };
  textops: {
    has_body(): number;
    search_body(pattern: string): number;
    search_append_body(pattern: string, text: string): number;
    replace_body_all(pattern: string, text: string): number;
  };
};
