#define real double
#define KERNELS float64_kernels
#include "kernels.h"
