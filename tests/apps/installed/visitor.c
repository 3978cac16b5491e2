/* The least that a C program needs. */

#include <beaver/beaver.h>
#include <unistd.h>

static int save(beaver_writer* writer, void* visits) { return beaver_write(writer, visits, 1); }

int main(void) {
  char visits = '0';
  beaver_recorder* recorder = beaver_open("sample", save, &visits);
  beaver_enter(recorder);
  visits++;
  beaver_leave(recorder);
  pause();
  beaver_close(recorder);
  return 0;
}
