from uvlearn._kernels.batches import Batches

def with_shocks(
    plain: Batches, noisy: Batches | None, sigma2: float, tau2: float, n_columns: int
) -> Batches: ...
