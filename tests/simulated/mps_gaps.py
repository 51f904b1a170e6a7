"""The numerical operators that Apple's GPU lacks in torch 2.4.1, in 2.13, or in both.

They have a kernel for the CPU and none for MPS in `torchgen/packaged/ATen/native/
native_functions.yaml` of that version, and `MPSFallback.mm` does not send them to the CPU.
"""

_WITHOUT_A_KERNEL = """
__ilshift__.Scalar __ilshift__.Tensor __irshift__.Scalar __irshift__.Tensor __lshift__.Scalar
__lshift__.Tensor __rshift__.Scalar __rshift__.Tensor _aminmax _aminmax.dim _assert_async
_assert_async.msg _cdist_backward _cholesky_solve_helper _compute_linear_combination
_cummax_helper _cummin_helper _dirichlet_grad _functional_assert_async.msg _linalg_det
_linalg_eigh _linalg_eigvals _linalg_slogdet _linalg_solve_ex _logcumsumexp _pdist_backward
_pdist_forward _sample_dirichlet _segment_reduce_backward _standard_gamma _standard_gamma_grad
_unique angle binomial cauchy_ cholesky cholesky_inverse erfc erfc_ frexp.Tensor gcd gcd_
geometric_ geqrf hash_tensor heaviside heaviside_ i0 i0_ igamma igamma_ igammac igammac_
index_copy index_copy_ index_reduce index_reduce_ isin.Scalar_Tensor isin.Tensor_Scalar isneginf
isposinf kthvalue lcm lcm_ linalg_cholesky_ex linalg_eig linalg_householder_product
linalg_ldl_factor_ex linalg_ldl_solve linalg_lstsq linalg_lu linalg_lu_factor_ex
linalg_lu_solve linalg_matrix_exp linalg_qr log_normal_ logit_ logspace lu_unpack mode
mvlgamma nanmedian nanmedian.dim nonzero_static ormqr poisson put_ round.decimals
round_.decimals rsub.Tensor scatter_reduce.two scatter_reduce_.two segment_reduce sinc sinc_
special_airy_ai special_entr special_erfcx special_i0e special_i1 special_i1e special_log_ndtr
special_ndtri special_xlog1py special_zeta take tril_indices triu_indices unfold_backward
unique_dim vdot
"""
# These call one of the above, where the simulation cannot see it.
_BUILT_ON_THOSE = """
cholesky_solve cummax cummin linalg_eigvals linalg_pinv.atol_rtol_tensor logcumsumexp
"""

MISSING = frozenset(f"aten::{name}" for name in (_WITHOUT_A_KERNEL + _BUILT_ON_THOSE).split())
