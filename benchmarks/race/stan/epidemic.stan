functions {
  vector flow(real t, vector state, vector rates, real people) {
    real infections = rates[1] * state[1] * state[2] / people;
    return [-infections, infections - rates[2] * state[2]]';
  }
}
data {
  int count;
  array[count] real days;
  array[count] int counts;
  vector[2] start_state, prior_sd;
  real people, tolerance;
}
parameters {
  vector[2] log_rates;
}
model {
  vector[2] rates = exp(log_rates);
  array[count] vector[2] path = ode_rk45_tol(flow, start_state, 0, days, tolerance, tolerance, 2000, rates, people);
  counts ~ poisson(path[:, 2]);
  rates ~ normal(0, prior_sd);
  target += sum(log_rates);
}
