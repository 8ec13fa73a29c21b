/* A 32-bit program. A child sends "secret" over a socket pair, and the parent saves and renames it. */
void _start(void)
{
    int pair[2];
    char data[5];
    socket_call(SOCKETPAIR, 1, 1, 0, (long)pair);
    if (!call(FORK, 0, 0, 0)) {
        call(READ, call(OPEN, (long)"secret", 0, 0), (long)data, 5);
        socket_call(SEND, pair[0], (long)data, 5, 0);
        call(EXIT, 0, 0, 0);
    }
    int out = call(CREAT, (long)"out", 0600, 0);
    socket_call(RECV, pair[1], (long)data, 5, 0);
    call(WRITE, out, (long)data, 5);
    map(call(OPEN, (long)"mapped", 0, 0));
    call(EXIT, call(RENAME, (long)"out", (long)"moved", 0), 0, 0);
}
