/* System calls for a 32-bit program with no libc. i386 has socketcall and the first mmap, and ARM has neither. */
enum { EXIT = 1, FORK, READ, WRITE, OPEN, CREAT = 8, RENAME = 38 };

#ifdef __i386__
enum { SOCKET = 1, CONNECT = 3, SOCKETPAIR = 8, SEND, RECV, OLD_MMAP = 90, SOCKETCALL = 102, EXIT_GROUP = 252 };

static int call(int number, long a, long b, long c)
{
    __asm__ volatile("int $0x80" : "+a"(number) : "b"(a), "c"(b), "d"(c) : "memory");
    return number;
}

static int socket_call(int number, long a, long b, long c, long d)
{
    return call(SOCKETCALL, number, (long)(long[]){a, b, c, d}, 0);
}

static int map(int descriptor) { return call(OLD_MMAP, (long)(long[]){0, 4, 1, 2, descriptor, 0}, 0, 0); }
#else
enum { MMAP2 = 192, EXIT_GROUP = 248, SOCKET = 281, CONNECT = 283, SOCKETPAIR = 288, SEND, RECV = 291 };

static int long_call(int number, long a, long b, long c, long d, long e)
{
    register long r0 __asm__("r0") = a, r1 __asm__("r1") = b, r2 __asm__("r2") = c, r3 __asm__("r3") = d;
    register long r4 __asm__("r4") = e, r5 __asm__("r5") = 0, r7 __asm__("r7") = number;
    __asm__ volatile("svc 0" : "+r"(r0) : "r"(r1), "r"(r2), "r"(r3), "r"(r4), "r"(r5), "r"(r7) : "memory");
    return r0;
}

static int call(int number, long a, long b, long c) { return long_call(number, a, b, c, 0, 0); }
static int socket_call(int number, long a, long b, long c, long d) { return long_call(number, a, b, c, d, 0); }
static int map(int descriptor) { return long_call(MMAP2, 0, 4, 1, 2, descriptor); }
#endif
