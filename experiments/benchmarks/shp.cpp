// The SHP likelihood for TMB, with the log variance as the random effect.
#include <TMB.hpp>

template <class Type>
matrix<Type> gaussian(const matrix<Type> &squared, Type phi) {
  matrix<Type> r(squared.rows(), squared.cols());
  for (int i = 0; i < r.rows(); i++) {
    r(i, i) = 1 + 1e-8;
    for (int j = 0; j < i; j++) r(i, j) = r(j, i) = exp(-phi * squared(i, j));
  }
  return r;
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_UPDATE(y);  // one tape serves every data set
  DATA_MATRIX(squared);
  DATA_SCALAR(centre);
  PARAMETER(beta);
  PARAMETER(log_sigma2);
  PARAMETER(log_tau2);
  PARAMETER(log_phi_z);
  PARAMETER(log_phi_alpha);
  PARAMETER_VECTOR(alpha);

  vector<Type> log_sd = (log_sigma2 + exp(log_tau2 / 2) * alpha) / Type(2);
  vector<Type> z = (y - beta) * exp(-log_sd);
  return density::MVNORM(gaussian(squared, exp(log_phi_z)))(z) + log_sd.sum() +
         density::MVNORM(gaussian(squared, exp(log_phi_alpha)))(alpha) +
         pow(log_phi_alpha - centre, 2) / 8;
}
