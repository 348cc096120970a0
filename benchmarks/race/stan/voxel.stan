data {
  int count;
  matrix[count, 3] directions;
  vector[count] readings;
  real mean_height, mean_noise;
}
parameters {
  real log_height, log_noise;
  vector[3] log_diagonal, below;
}
model {
  matrix[3, 3] L = diag_pre_multiply(exp(log_diagonal), [[1, 0, 0], [below[1], 1, 0], [below[2], below[3], 1]]);
  vector[count] y = readings * exp(-log_noise);
  vector[count] signal = exp(log_height - log_noise - rows_dot_self(directions * L));
  target += sum(log_modified_bessel_first_kind(0, y .* signal)) - 0.5 * (dot_self(y) + dot_self(signal));
  target += 8 * sum(log_diagonal) - 2 * dot_self(to_vector(L));
  target += log_height - exp(log_height) / mean_height + (1 - 2 * count) * log_noise - exp(log_noise) / mean_noise;
}
