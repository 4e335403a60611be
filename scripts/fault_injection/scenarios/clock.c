// When this library is preloaded, it adds an offset to the wall clock. The offset is the number of
// seconds in the file `clock` in the working folder.
//
// libfaketime can't do this job: libfaketime and mimalloc call each other while they start, and the
// process crashes. For the same reason, nothing here allocates memory.

#include <fcntl.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static long offset(void) {
  char text[32] = {0};
  int file = open("clock", O_RDONLY | O_CLOEXEC);
  if (file < 0 || read(file, text, sizeof text - 1) <= 0) abort();
  close(file);
  return atol(text);
}

int clock_gettime(clockid_t clock, struct timespec *now) {
  int failed = syscall(SYS_clock_gettime, clock, now);
  if (!failed && (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE)) {
    now->tv_sec += offset();
  }
  return failed;
}
