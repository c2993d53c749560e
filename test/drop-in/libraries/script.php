<?php
// Adds a key with a script, as Laravel's cache does. For each port given, it prints a line of what php-redis did.
foreach (array_slice($argv, 1) as $port) {
    $redis = new Redis();
    $redis->connect('127.0.0.1', (int) $port);
    try {
        $outcome = ['returned' => $redis->eval("return redis.call('setnx', KEYS[1], 1)", ['event'], 1)];
    } catch (RedisException $error) {
        $outcome = ['threw' => $error->getMessage()];
    }
    echo json_encode($outcome), "\n";
}
