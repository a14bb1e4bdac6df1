/* How many doubles fill the widest vector register that the compiler may use. */
int lanes(void) {
#if defined(__AVX512F__)
  return 8;
#else
  return 4;
#endif
}
